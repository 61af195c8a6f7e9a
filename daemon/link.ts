// The two ways in which the daemon has a store: attached to its owner, or as the owner.
import type { CleanerCalls } from '../src/cleaner/calls.js'
import type { CleanReport, CleanRequest } from '../src/cleaner/clean.js'
import { ControlClient } from '../src/control/client.js'
import { RemoteCalls } from '../src/control/remote-calls.js'
import { hasCode } from '../src/errors.js'
import type { Settings } from '../src/format/store-state.js'
import { cleanThrough } from '../src/session/full-clean.js'
import type { OwnerSession } from '../src/session/owner/owner-session.js'
import { openSession } from '../src/session/open-session.js'
import type { Reader, StoreStats } from '../src/store/engine.js'
import { onAbort } from './signals.js'

/** Once told to stop, the daemon waits this long for an owner to answer the calls under way. */
const LAST_CALLS_MS = 2000

export interface Link {
  readonly ownerPid: number
  readonly calls: CleanerCalls
  /** Aborted when the daemon is to stop, the owner has gone, or an application wants the store. */
  readonly ended: AbortSignal
  /** False if the daemon holds the store but has no socket, and so could not be asked to give way. */
  readonly mayStay: boolean
  /** The store's keys, if this process has them. */
  readonly reader?: Reader
  clean(request: CleanRequest): Promise<CleanReport>
  stats(): Promise<StoreStats>
  settings(): Promise<Settings>
  close(): Promise<void>
}

/** Undefined if no owner is listening. */
export async function attach(directory: string, stop: AbortSignal): Promise<Link | undefined> {
  const [ending, hangingUp] = [new AbortController(), new AbortController()]
  let client: ControlClient | undefined
  const cancel = onAbort(stop, () => {
    ending.abort()
    setTimeout(() => hangingUp.abort(), client ? LAST_CALLS_MS : 0).unref()
  })
  const close = async (): Promise<void> => {
    cancel()
    client?.close()
  }
  try {
    client = await ControlClient.connect(directory, { signal: hangingUp.signal })
    await client?.call('attachDaemon', process.pid)
  } catch (error) {
    await close()
    if (hasCode(error, 'SEGSTORE_CLOSED')) return undefined
    throw error
  }
  const owner = client
  if (!owner) return void (await close())
  owner.sendHeartbeats()
  onAbort(owner.gone, () => ending.abort())
  return {
    ownerPid: owner.owner.pid,
    calls: new RemoteCalls(owner),
    ended: ending.signal,
    mayStay: true,
    clean: (request) => cleanThrough(owner, request),
    stats: () => owner.call('stats'),
    settings: () => owner.call('configure', {}),
    close,
  }
}

/** Undefined if another process holds the lock. */
export async function own(directory: string, stop: AbortSignal): Promise<Link | undefined> {
  let session: OwnerSession
  try {
    const options = { createIfMissing: false, cleaner: 'external', cacheBytes: 0 } as const
    session = (await openSession(directory, options, { role: 'daemon' })) as OwnerSession
  } catch (error) {
    if (hasCode(error, 'SEGSTORE_LOCKED')) return undefined
    throw error
  }
  const { engine, listener } = session
  const ending = listener.wanted
  const cancel = onAbort(stop, () => ending.abort())
  const detach = listener.attachDaemon(process.pid)
  return {
    ownerPid: process.pid,
    calls: engine.calls,
    ended: ending.signal,
    mayStay: listener.isOpen,
    reader: engine,
    clean: (request) => session.clean(request),
    stats: async () => engine.stats(),
    settings: async () => session.settings(),
    close: () => {
      cancel()
      detach()
      return session.close()
    },
  }
}
