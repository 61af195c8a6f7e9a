import { resolve } from 'node:path'
import type { CleanOptions, CleanReport } from '../cleaner/clean.js'
import type { CustomEncoding } from '../encodings/custom.js'
import type { KeyEncodingName } from '../encodings/keys.js'
import type { Tuple } from '../encodings/tuple.js'
import { invalid } from '../errors.js'
import type { SegmentInfo } from '../format/usage.js'
import type { PurgeReport, Session, SplitOptions, SplitReport } from '../store/session.js'
import { DEFAULT_TABLE, INTERNAL_TABLE_PREFIX, type StoreStats, type TableSize } from '../store/engine.js'
import { refuseInsideCall, scopeOfCaller, writeAsCaller } from './callers.js'
import { type Changes, type ChangesOptions, Feed } from './changes.js'
import { checkChoice, checkFlag, checkFunction, checkName, checkOptions } from './checks.js'
import type { ReadScope } from './scope.js'
import { Snapshot } from './snapshot.js'
import { StoreScope } from './store-scope.js'
import type { TableOptions } from './table-options.js'
import { syncOf, Table, type WriteOptions } from './table.js'
import { Transactor } from './transactions/transactor.js'
import type { Transaction } from './transactions/transaction.js'

type Decoded<E> = E extends 'utf8' ? string : E extends 'tuple' ? Tuple : Buffer
/** The encodings that can hold a V. */
type EncodingFor<V> =
  | { encoding: 'json' | 'structured' | CustomEncoding<V> }
  | (V extends string ? { encoding: 'utf8' } : V extends Buffer ? { encoding?: 'buffer' } : never)

export interface TransactionOptions extends WriteOptions {
  /** Take the lock at once: `body` runs only once, and other writes wait for it. */
  exclusive?: boolean | undefined
}

export interface SyncOptions {
  /** Also wait until the writes are in the replica. */
  remote?: boolean | undefined
}

const sessions = new WeakMap<Store, Session>()

/** An open store. It is itself the default table. */
export class Store extends Table implements AsyncDisposable {
  readonly #session: Session
  readonly #scope: StoreScope
  readonly #transactor: Transactor
  #closing: Promise<void> | undefined

  /** @internal */
  constructor(session: Session) {
    const scope = new StoreScope(session.engine)
    super(scope, scope.definitions.ofStore)
    this.#session = session
    this.#scope = scope
    this.#transactor = new Transactor(scope)
    sessions.set(this, session)
  }

  /** A named key space. It comes to exist with its first write. Its options are saved, so a later call may leave them out. */
  table<E extends 'buffer' | 'utf8' = 'buffer', KE extends KeyEncodingName = 'utf8', I extends string = string>(
    name: string,
    options?: TableOptions<Decoded<E>, I> & { encoding?: E; keyEncoding?: KE },
  ): Table<Decoded<E>, Decoded<KE>, I>
  table<V = unknown, K extends string = string, I extends string = string>(
    name: string,
    options: TableOptions<V, I> & EncodingFor<V> & { keyEncoding?: 'utf8' },
  ): Table<V, K, I>
  table<V = unknown, K extends Buffer = Buffer, I extends string = string>(
    name: string,
    options: TableOptions<V, I> & EncodingFor<V> & { keyEncoding: 'buffer' },
  ): Table<V, K, I>
  table<V = unknown, K extends Tuple = Tuple, I extends string = string>(
    name: string,
    options: TableOptions<V, I> & EncodingFor<V> & { keyEncoding: 'tuple' },
  ): Table<V, K, I>
  /** A table as it is saved. Its types are the caller's word. */
  table<V, K extends string | Buffer | Tuple = string, I extends string = string>(name: string): Table<V, K, I>
  table(name: string, options?: object): Table<unknown, unknown> {
    this.#scope.assertOpen()
    return new Table(this.#scope, this.#scope.definitions.open(name, options))
  }

  /** Whether this process writes the store's files at present. */
  get isOwner(): boolean {
    return this.#session.engine.owner !== undefined
  }

  /** The named tables and their sizes, in the order of their names. */
  tables(): TableSize[] {
    refuseInsideCall(this.#scope.engine, 'tables')
    const isNamed = ({ name }: TableSize): boolean => name !== DEFAULT_TABLE && !name.startsWith(INTERNAL_TABLE_PREFIX)
    return this.#session.engine
      .tableSizes()
      .filter(isNamed)
      .sort((a, b) => (a.name < b.name ? -1 : 1))
  }

  /** Removes a table and its indexes in one commit. Resolves to whether there was such a table. */
  dropTable(name: string, options?: WriteOptions): Promise<boolean> {
    return writeAsCaller(this.#scope, 'dropTable', ({ engine }) => {
      refuseInsideCall(engine, 'dropTable', 'Use clear() there.')
      this.#scope.assertOpen()
      if (checkName(name, "A table's name") === DEFAULT_TABLE) throw invalid('The default table stays. Use clear().')
      const batch = engine.newBatch()
      const change = batch.drop(name)
      const dropping = engine.submit(batch, syncOf(options))
      this.#scope.definitions.forgetTable(name, dropping)
      return dropping.then(() => change.existed)
    })
  }

  /**
   * Runs `body` as if nothing else used the store meanwhile, and commits its writes together; a throw undoes them.
   * `body` runs again if what it read has changed. Calls that it makes on the store and its tables are part of it.
   */
  transaction<T>(body: (tx: Transaction) => T | Promise<T>, options?: TransactionOptions): Promise<T> {
    return writeAsCaller(this.#scope, 'transaction', ({ engine }) => {
      refuseInsideCall(engine, 'transaction', "Call the inner one's function directly: its calls join the outer one.")
      checkFunction(body, 'The body of a transaction')
      const sync = syncOf(options, ['sync', 'exclusive'])
      return checkFlag(options?.exclusive, 'exclusive')
        ? this.#transactor.runExclusive(body, sync)
        : this.#transactor.run(body, sync)
    })
  }

  /** A fixed view of all tables. It keeps old versions from being cleaned, so close it. */
  snapshot(): Snapshot {
    refuseInsideCall(this.#scope.engine, 'snapshot', 'Its reads see one moment already.')
    return new Snapshot(this.#scope)
  }

  /** Every durable commit, once, whole and in order. It keeps what it has not given yet from being cleaned, so close it. */
  changes<V = unknown, K = unknown>(options?: ChangesOptions): Changes<V, K> {
    refuseInsideCall(this.#scope.engine, 'changes', 'Call it outside.')
    return new Feed(this.#scope, options)
  }

  /** Resolves once every earlier write would survive a power cut or, with `remote`, the loss of the machine. */
  sync(options: SyncOptions = {}): Promise<void> {
    const sync = (): Promise<void> => {
      checkOptions(options, ['remote'], 'The options of sync')
      return checkFlag(options.remote, 'remote') ? this.#session.syncRemote() : this.#session.engine.sync()
    }
    return this.#outsideTransaction('sync', sync, 'Give the transaction { sync: true }.')
  }

  /** A read-only store catches up with the owner, and a follower with its replica. */
  async refresh(): Promise<void> {
    if (this.#session.catchUp) return this.#session.catchUp()
    await this.#session.engine.refresh()
  }

  /** Reclaims all that is worth it, and shrinks the files. */
  async clean(options: CleanOptions = {}): Promise<CleanReport> {
    checkCleanOptions(options)
    const report = await this.#session.clean(options)
    options.signal?.throwIfAborted()
    return report
  }

  /** Erases from the store's files all that has been deleted or overwritten, or has expired. It rejects if any is left. */
  purge(): Promise<PurgeReport> {
    // Whoever asks for a dry run, or for one table, must not get the whole erasure.
    const hasArgument = arguments.length > 0
    return this.#outsideTransaction('purge', () => {
      if (hasArgument) throw invalid('purge takes no argument: it always erases, and in the whole store.')
      this.#scope.assertOpen()
      return this.#session.purge()
    })
  }

  /** Divides a shard in two, durably. The cleaner then moves the entries, while reads and writes go on. */
  split(options: SplitOptions = {}): Promise<SplitReport> {
    return this.#outsideTransaction('split', () => {
      this.#scope.assertOpen()
      return this.#session.split(checkSplitOptions(options))
    })
  }

  stats(): StoreStats {
    return this.#session.engine.stats()
  }

  /** Trouble in the background, which no call is there to report. */
  on(event: 'warning', listener: (warning: Error) => void): this {
    checkListener(event, listener)
    this.#session.engine.activity.on(event, listener)
    return this
  }

  off(event: 'warning', listener: (warning: Error) => void): this {
    checkListener(event, listener)
    this.#session.engine.activity.off(event, listener)
    return this
  }

  /** The usage table. */
  segments(): SegmentInfo[] {
    return this.#session.engine.segments()
  }

  /** Finishes and syncs earlier writes, ends snapshots and iterators, and gives up the lock. */
  close(): Promise<void> {
    return this.#outsideTransaction('close', () => {
      this.#scope.close()
      return (this.#closing ??= this.#session.close())
    })
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  /** Inside a transaction the call is refused, and counts as a write that failed. */
  #outsideTransaction<T>(call: string, work: () => Promise<T>, advice?: string): Promise<T> {
    const { calls, engine }: ReadScope = scopeOfCaller(this.#scope, call)
    try {
      refuseInsideCall(engine, call, advice)
      return work()
    } catch (error) {
      const refused = Promise.reject(error as Error)
      return calls?.write(refused) ?? refused
    }
  }
}

function checkListener(event: unknown, listener: unknown): void {
  checkChoice(event, ['warning'], 'The event')
  checkFunction(listener, 'The listener')
}

function checkCleanOptions(options: CleanOptions): void {
  checkOptions(options, ['dryRun', 'onProgress', 'signal'], 'The options of clean')
  checkFlag(options.dryRun, 'dryRun')
  if (options.onProgress !== undefined) checkFunction(options.onProgress, 'onProgress')
  if (options.signal !== undefined && !(options.signal instanceof AbortSignal)) {
    throw invalid('signal must be an AbortSignal.')
  }
}

function checkSplitOptions(options: SplitOptions): SplitOptions {
  checkOptions(options, ['shard', 'path'], 'The options of split')
  const { shard, path } = options
  if (shard !== undefined && !(Number.isSafeInteger(shard) && shard >= 0)) {
    throw invalid('shard must be a whole number, from 0 up.')
  }
  if (path !== undefined && (typeof path !== 'string' || path === '')) {
    throw invalid('path must be a string that is not empty.')
  }
  return { shard, path: path && resolve(path) }
}

/** @internal What lies under a store, for segstore's own layers. */
export function sessionOf(store: Store): Session {
  const session = sessions.get(store)
  if (!session) throw invalid('Expected a store. Pass what open() resolved to, and not from another copy of segstore.')
  return session
}
