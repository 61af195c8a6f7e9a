import type { CleanReport, CleanRequest } from '../../cleaner/clean.js'
import { ControlClient } from '../../control/client.js'
import type { CallName, OwnerCalls, OwnerStatus, RawChange } from '../../control/protocol.js'
import { closedError, hasCode } from '../../errors.js'
import type { Settings } from '../../format/store-state.js'
import type { SegmentInfo } from '../../format/usage.js'
import { sleep } from '../../io/timers.js'
import type { StoreStats } from '../../store/engine.js'
import { cleanThrough } from '../full-clean.js'
import { checkSavedOptions, type OpenOptions, type SavedOptions } from '../options.js'
import type { OwnerSession } from '../owner/owner-session.js'
import { openSession } from '../open-session.js'

const ATTEMPTS = 100
const RETRY_MS = 15

/**
 * A store as a command has it: through its owner's socket, or else opened here. If the owner goes away during a call,
 * the store is reached anew and the call is made again, which every call can bear.
 */
export class ReachedStore {
  /** Set while this process is the owner. */
  session: OwnerSession | undefined
  private client: ControlClient | undefined
  private reaching: Promise<void> | undefined
  private isClosed = false

  constructor(
    readonly directory: string,
    private readonly options: OpenOptions,
  ) {}

  /** Atomic. Gives false for each delete of a missing key. */
  write(changes: readonly RawChange[], sync = false, force = false): Promise<boolean[]> {
    return this.call('write', changes, sync, force)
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

  clean(request: CleanRequest = {}): Promise<CleanReport> {
    return this.persistently(() => this.session?.clean(request) ?? cleanThrough(this.client!, request))
  }

  call<Name extends CallName>(name: Name, ...args: Parameters<OwnerCalls[Name]>): ReturnType<OwnerCalls[Name]> {
    const here = (): Promise<unknown> | undefined =>
      (this.session?.listener.answers[name] as ((...args: unknown[]) => Promise<unknown>) | undefined)?.(...args)
    return this.persistently(() => here() ?? this.client!.call(name, ...args)) as ReturnType<OwnerCalls[Name]>
  }

  async close(): Promise<void> {
    this.isClosed = true
    await this.reaching?.catch(() => {})
    this.client?.close()
    await this.session?.close()
  }

  reach(): Promise<void> {
    return (this.reaching ??= this.connectOrOpen())
  }

  private async persistently<T>(action: () => Promise<T>): Promise<T> {
    for (let attempt = 1; ; attempt++) {
      if (this.isClosed) throw closedError()
      const reaching = this.reach()
      await reaching
      try {
        return await action()
      } catch (error) {
        if (this.session || attempt === ATTEMPTS || !hasCode(error, 'SEGSTORE_CLOSED')) throw error
      }
      if (this.reaching === reaching) this.reaching = undefined
      await sleep(RETRY_MS)
    }
  }

  private async connectOrOpen(): Promise<void> {
    this.client?.close()
    this.client = await ControlClient.connect(this.directory)
    if (this.client) return
    try {
      const options = { createIfMissing: false, ...this.options, readOnly: false }
      this.session = (await openSession(this.directory, options, { role: 'tool' })) as OwnerSession
    } catch (error) {
      // Another process was quicker.
      if (hasCode(error, 'SEGSTORE_LOCKED')) this.client = await ControlClient.connect(this.directory)
      if (!this.client) throw error
    }
  }
}

/** `options` count only if the store has to be opened. */
export async function reachStore(directory: string, options: OpenOptions = {}): Promise<ReachedStore> {
  const store = new ReachedStore(directory, options)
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
