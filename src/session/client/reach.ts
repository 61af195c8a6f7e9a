import type { CleanReport, CleanRequest } from '../../cleaner/clean.js'
import type { ControlClient } from '../../control/client.js'
import type { CallName, OwnerCalls, OwnerStatus } from '../../control/protocol.js'
import { closedError, hasCode } from '../../errors.js'
import type { Settings } from '../../format/store-state.js'
import type { SegmentInfo } from '../../format/usage.js'
import { sleep } from '../../io/timers.js'
import type { StoreStats } from '../../store/engine.js'
import type { PurgeReport, SplitOptions, SplitReport } from '../../store/session.js'
import { connectOrOwn, type Link, type LinkWiring } from '../link.js'
import { checkDirectory, type CheckedOptions, checkOpenOptions, checkSavedOptions } from '../options.js'
import { laterOptions, type OpenOptions, type SavedOptions } from '../options.js'
import type { OwnerSession } from '../owner/owner-session.js'
import { completeWiring } from '../wiring.js'

const RETRY_MS = 10
/** After giving way, a command leaves the lock to the application for this long. */
const DEFER_MS = 3000

/**
 * A store that stays reached: through its owner's socket, or else opened here.
 *
 * - If the owner goes away during a call, the store is reached anew and the call is made again, which every call here
 *   can bear.
 * - A command that is the owner gives way to an application, and goes on as its client.
 */
export class ReachedStore {
  /** Undefined between two owners. */
  link: Link | undefined
  /** It never rejects. */
  protected lastSplit: Promise<unknown> = Promise.resolve()
  private reaching: Promise<Link> | undefined
  private hasReached = false
  private readonly closing = new AbortController()

  constructor(
    readonly directory: string,
    protected readonly options: CheckedOptions,
    protected readonly wiring: LinkWiring,
  ) {}

  /** Set while this process is the owner. */
  get session(): OwnerSession | undefined {
    return this.link?.session
  }

  sync(): Promise<void> {
    return this.call('sync')
  }

  stats(): Promise<StoreStats> {
    return this.call('stats')
  }

  segments(): Promise<SegmentInfo[]> {
    return this.call('segments')
  }

  status(): Promise<OwnerStatus> {
    return this.call('status')
  }

  /** With no changes, it only reads the settings. */
  async configure(changes: SavedOptions): Promise<Settings> {
    // Checked here too, as JSON would turn NaN into null, which lifts a cap.
    return this.call('configure', checkSavedOptions(changes))
  }

  /** One at a time. An owner that has gone may have made the split, so the next is told to look for it first. */
  split(options: SplitOptions): Promise<SplitReport> {
    const splitOnce = async (): Promise<SplitReport> => {
      const shardsBefore = (await this.status()).goals.length
      let attempts = 0
      return this.persistently(({ session, client }) => {
        const request = { ...options, unlessMadeSince: attempts++ > 0 ? shardsBefore : undefined }
        return session ? session.split(request) : client!.call('split', request)
      })
    }
    const splitting = this.lastSplit.then(splitOnce)
    this.lastSplit = splitting.catch(() => {})
    return splitting
  }

  /** An owner that gives way stops its cleaning, and the next goes on with it. */
  async clean(request: CleanRequest = {}): Promise<CleanReport> {
    const [report, link] = await this.persistently(async (link) => [await link.clean(request), link] as const)
    if (!link.session || !link.ended.aborted || request.signal?.aborted || request.dryRun) return report
    const rest = await this.clean(request)
    return {
      ...rest,
      segmentsCleaned: report.segmentsCleaned + rest.segmentsCleaned,
      movedBytes: report.movedBytes + rest.movedBytes,
      freedBytes: report.freedBytes + rest.freedBytes,
      diskBytesBefore: report.diskBytesBefore,
    }
  }

  purge(): Promise<PurgeReport> {
    return this.call('purge')
  }

  call<Name extends CallName>(name: Name, ...args: Parameters<OwnerCalls[Name]>): ReturnType<OwnerCalls[Name]> {
    return this.persistently<unknown>((link) => link.call(name, ...args)) as ReturnType<OwnerCalls[Name]>
  }

  async persistently<T>(action: (link: Link) => Promise<T>): Promise<T> {
    for (;;) {
      const link = this.link ?? (await this.reach())
      try {
        return await action(link)
      } catch (error) {
        if (!hasCode(error, 'SEGSTORE_CLOSED') || (link.session && !link.ended.aborted)) throw error
        await link.client?.untilGone()
      }
    }
  }

  reach(): Promise<Link> {
    if (this.closing.signal.aborted) return Promise.reject(closedError())
    return this.reaching ?? this.startReaching(this.connect(0))
  }

  async close(): Promise<void> {
    this.closing.abort()
    const link = await this.reaching?.catch(() => undefined)
    this.link = undefined
    await link?.close()
  }

  /** What the next link is made with. */
  protected wiringFor(isFirst: boolean): LinkWiring {
    return { ...this.wiring, expectsClients: !isFirst }
  }

  /** Runs before a new connection is used. */
  protected arrive(client: ControlClient): Promise<void> {
    return Promise.resolve(void client)
  }

  /** Runs before this process gives way. */
  protected depart(session: OwnerSession): Promise<void> {
    return Promise.resolve(void session)
  }

  /** Runs when the owner has gone. */
  protected ownerGone(): void {}

  /** A failure is not kept: the next call tries again. */
  private startReaching(reaching: Promise<Link>): Promise<Link> {
    reaching.catch(() => this.reaching === reaching && (this.reaching = undefined))
    return (this.reaching = reaching)
  }

  private async connect(deferMs: number): Promise<Link> {
    const { directory, hasReached } = this
    const options = hasReached ? laterOptions(this.options) : this.options
    for (; ; await sleep(RETRY_MS)) {
      const wiring = { ...this.wiringFor(!hasReached), deferMs, signal: this.closing.signal }
      const link = await connectOrOwn(directory, options, wiring)
      try {
        if (link.client) await this.arrive(link.client)
        if (!link.client?.gone.aborted) return this.use(link)
      } catch (error) {
        await link.close()
        if (!hasCode(error, 'SEGSTORE_CLOSED')) throw error
      }
    }
  }

  private use(link: Link): Link {
    const leave = (): void => {
      if (this.closing.signal.aborted) return
      this.link = this.reaching = undefined
      if (link.session) void this.startReaching(this.giveWay(link.session))
      else this.ownerGone()
    }
    this.hasReached = true
    link.ended.addEventListener('abort', leave)
    return (this.link = link)
  }

  private async giveWay(session: OwnerSession): Promise<Link> {
    await this.depart(session).finally(() => session.close())
    return this.connect(DEFER_MS)
  }
}

/** For a command that writes no keys. `options` count only if the store has to be opened. */
export async function reachStore(directory: string, options: OpenOptions = {}): Promise<ReachedStore> {
  const checked = checkOpenOptions({ createIfMissing: false, ...options })
  const store = new ReachedStore(checkDirectory(directory), checked, completeWiring({ role: 'tool', joins: 'any' }))
  await store.reach()
  return store
}

export async function withStore<T>(
  directory: string,
  work: (store: ReachedStore) => Promise<T>,
  options?: OpenOptions,
): Promise<T> {
  const store = await reachStore(directory, options)
  try {
    return await work(store)
  } finally {
    await store.close()
  }
}
