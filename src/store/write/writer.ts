import { DEFINITIONS, type TableDefinition } from '../../format/table-definition.js'
import type { Page, Span } from '../../keys/span.js'
import { type Bytes, ForwardingReader, type KeyRange, type KeyState, type Reader } from '../read/reader.js'
import type { Location, TableName } from '../read/reader.js'
import { Batch, type Change, type PutOptions } from './batch.js'
import type { Conditions } from './conditions.js'
import { isPending, Overlay, OverlayReader } from './overlay.js'

/**
 * A bounded piece of work that is committed by itself. It reads from the store how far the work has come. If it keeps
 * that in memory instead, it returns it, so that it is seen to make progress.
 */
export type Step = ((writer: Writer) => unknown) & { readonly isPassable?: true }

/** For a step of work that may be long: calls on other tables need not wait for the write that asks for it. */
export const passable = (step: Step): Step => Object.assign(step, { isPassable: true } as const)

/** Thrown by `Writer.retryAfter`, and caught by the queue. */
export class Postponement extends Error {
  constructor(readonly step: Step | undefined) {
    super('A write has to wait for earlier work.')
  }
}

/** Fills a batch. Its reads see the batch's changes, laid over `base`. */
export class Writer extends ForwardingReader {
  private reader: OverlayReader | undefined
  private overlaidChanges = 0

  constructor(
    readonly batch: Batch,
    private readonly base: Reader,
    readonly nowMs: () => number,
    /** Whether every earlier write has been committed or refused. */
    readonly isFirst = false,
    readonly warn = (message: string): void => process.emitWarning(message),
  ) {
    super()
  }

  /** A writer for changes that come after this one's. */
  following(isFirst = this.isFirst): Writer {
    return new Writer(
      new Batch(this.batch.arena),
      this.batch.changes.length > 0 ? this : this.base,
      this.nowMs,
      isFirst,
      this.warn,
    )
  }

  /** Copies key and value. The commit gives the result its version. */
  put(table: TableName, key: Bytes, value: Bytes, options?: PutOptions): Change {
    return this.batch.put(table, key, value, options)
  }

  /** Returns whether the key was there. */
  delete(table: TableName, key: Bytes): boolean {
    const existed = this.locate(table, key) !== undefined
    if (existed) this.batch.delete(table, key)
    else this.batch.omitsDelete = true
    return existed
  }

  /** Removes every key, or a span's, at the cost of one entry. */
  clear(table: TableName, span?: Span): void {
    this.batch.clear(table, span)
  }

  /** Removes every key and the table itself. */
  drop(table: TableName): void {
    this.batch.drop(table)
  }

  /** Takes over a change from another batch. */
  add(change: Change): void {
    this.batch.add(change)
  }

  /** Whether what an earlier reader saw is still so. If it is, this batch rests on it too. */
  require(conditions: Conditions): boolean {
    return conditions.holdIn(this.base)
  }

  state(table: TableName, key: Bytes): KeyState | undefined {
    return this.locate(table, key)
  }

  /** The first `limit` keys of the range. */
  keys(table: TableName, range: KeyRange, limit: number): Buffer[] {
    return this.scan(table, range, limit).map(({ key }) => key)
  }

  /**
   * Gives up this try. The write keeps its place, and is tried again once it `isFirst` and `step` has been committed.
   * If the step is refused, so is the write.
   */
  retryAfter(step?: Step): never {
    throw new Postponement(step)
  }

  /** The batch's changes so far. Most writers never read after writing, so it is made only when one does. */
  get overlay(): Overlay {
    const { changes } = this.batch
    const { overlay } = (this.reader ??= new OverlayReader(new Overlay(), this.base, this.nowMs))
    while (this.overlaidChanges < changes.length) overlay.add(changes[this.overlaidChanges++])
    return overlay
  }

  override page(table: TableName, span: Span, limit: number): Page<Location> {
    return this.source(table).page(table, span, limit)
  }

  override read(location: Location): Buffer {
    return isPending(location) ? location.change.value() : this.base.read(location)
  }

  override definition(table: TableName): TableDefinition | undefined {
    return this.source(DEFINITIONS).definition(table)
  }

  override hasTable(table: TableName): boolean {
    return this.source(table).hasTable(table)
  }

  protected source(table?: TableName): Reader {
    const isChanged = table === undefined ? this.batch.changes.length > 0 : this.batch.changesTable(table)
    return isChanged && this.overlay ? this.reader! : this.base
  }
}
