// What a link to a store means to the daemon: the inline cleaner stands aside, and the link ends when the daemon stops.
import type { CleanerCalls } from '../src/cleaner/calls.js'
import type { CleanReport, CleanRequest } from '../src/cleaner/clean.js'
import { hasCode } from '../src/errors.js'
import type { Settings } from '../src/format/store-state.js'
import { connectOrOwn, type Link as StoreLink } from '../src/session/link.js'
import { checkDirectory, checkOpenOptions } from '../src/session/options.js'
import { completeWiring } from '../src/session/wiring.js'
import type { Reader, StoreStats } from '../src/store/engine.js'
import { onAbort } from './signals.js'

/** Once told to stop, the daemon waits this long for an owner to answer the calls under way. */
const LAST_CALLS_MS = 2000
const OPTIONS = checkOpenOptions({ createIfMissing: false, cleaner: 'external', cacheBytes: 0 })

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

/** Undefined if no owner is listening, and the lock is not to be had. */
export async function attach(directory: string, mayOwn: boolean, stop: AbortSignal): Promise<Link | undefined> {
  const [ending, hangingUp] = [new AbortController(), new AbortController()]
  let link: StoreLink | undefined
  let detach: (() => void) | undefined
  const cancel = onAbort(stop, () => {
    ending.abort()
    setTimeout(() => hangingUp.abort(), link ? LAST_CALLS_MS : 0).unref()
  })
  const close = async (): Promise<void> => {
    cancel()
    detach?.()
    await link?.close()
  }
  try {
    const wiring = completeWiring({ role: 'daemon', joins: 'any' })
    const approach = { deferMs: mayOwn ? 0 : Infinity, signal: hangingUp.signal }
    link = await connectOrOwn(checkDirectory(directory), OPTIONS, { ...wiring, ...approach })
    detach = link.session?.listener.attachDaemon(process.pid)
    await link.client?.call('attachDaemon', process.pid)
  } catch (error) {
    await close()
    if (hasCode(error, 'SEGSTORE_CLOSED', 'SEGSTORE_LOCKED')) return undefined
    throw error
  }
  const store = link
  store.client?.sendHeartbeats()
  onAbort(store.ended, () => ending.abort())
  return {
    ownerPid: store.ownerPid,
    calls: store.cleanerCalls,
    ended: ending.signal,
    mayStay: store.session?.listener.isOpen ?? true,
    reader: store.session?.engine,
    clean: (request) => store.clean(request),
    stats: () => store.call('stats'),
    settings: () => store.call('configure', {}),
    close,
  }
}
