// How a command waits, and how it stops. A store survives a kill at any moment, so ending the process is always safe:
// a command is given time to stop by itself only so that it can tidy up and count what it did.
import { setTimeout as sleep } from 'node:timers/promises'
import { ANSWER_TIMEOUT_MS, ControlClient } from '../control/client.js'
import type { Holder } from '../control/protocol.js'
import { realDisk } from '../io/real-disk.js'
import { readHolder } from '../session/owner/holder.js'
import { EXIT_FAILED, sentenceOf } from './failure.js'
import { warn } from './output.js'

const LOOK_INTERVAL_MS = 1000
const SLOW_STOP_MS = 3000
const SLOW_ARCHIVE_MS = 5000
const PROGRAMS = { application: 'an application', daemon: 'segstore-cleanerd', tool: 'segstore' }

export interface Job {
  /** The store whose owner the job may have to wait for. */
  dir?: string
  /** The job cannot go through the owner's socket. */
  needsLock?: boolean
  /** The job watches its signal, and ends soon after that. Otherwise Ctrl-C ends the process. */
  stopsItself?: boolean | (() => boolean)
  /** The job talks to an archive, which may be slow or out of reach. */
  usesArchive?: boolean
  /** What stopping now would leave, and how to go on. Empty while nothing has been done. */
  soFar?: () => string
  /** Said after Ctrl-C only, by a job that cannot know how far it has come. */
  ifInterrupted?: string
}

/** While it only reads, there is nothing to tidy up. */
export const newStoreJob = (isWriting: () => boolean): Job => ({
  stopsItself: isWriting,
  ifInterrupted: 'No new store was made. Run it again.',
})

/** Runs a job so that it never waits in silence, heeds Ctrl-C, and says how far it came if it does not finish. */
export async function attend<T>(job: Job, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const [stopping, ending] = [new AbortController(), new AbortController()]
  const after = (delayMs: number, message: string): void =>
    void sleep(delayMs, message, { signal: ending.signal, ref: false }).then(warn, () => {})
  let isBlocked = false
  const quit = (): never => {
    warn(['Interrupted.', job.soFar?.(), job.ifInterrupted].filter(Boolean).join(' '))
    process.exit(EXIT_FAILED)
  }
  const interrupt = (): void => {
    const stopsItself = typeof job.stopsItself === 'function' ? job.stopsItself() : job.stopsItself
    if (!stopsItself || isBlocked || stopping.signal.aborted) quit()
    stopping.abort()
    after(SLOW_STOP_MS, 'Stopping. Another Ctrl-C ends it at once, which is safe too.')
  }
  const watchHolder = async (directory: string): Promise<void> => {
    for (let named: number | undefined; ;) {
      await sleep(LOOK_INTERVAL_MS, undefined, { signal: ending.signal, ref: false })
      const blocker = await blockerOf(directory, job.needsLock, ending.signal)
      ending.signal.throwIfAborted()
      isBlocked = blocker !== undefined
      if (blocker && blocker.pid !== named) warn(waitingFor(blocker))
      named = blocker?.pid ?? named
      if (isBlocked && stopping.signal.aborted) quit()
    }
  }

  process.on('SIGINT', interrupt).on('SIGTERM', interrupt)
  if (job.dir !== undefined) watchHolder(job.dir).catch(() => {})
  if (job.usesArchive) after(SLOW_ARCHIVE_MS, 'Still working with the archive. Ctrl-C stops it safely.')
  try {
    return await work(stopping.signal)
  } catch (cause) {
    const soFar = job.soFar?.()
    throw soFar ? new Error(`${sentenceOf(cause)} ${soFar}`, { cause }) : cause
  } finally {
    ending.abort()
    process.off('SIGINT', interrupt).off('SIGTERM', interrupt)
  }
}

type Blocker = Holder & { answers: boolean }

/** The process that has the store, if the job can neither go through it nor have the store itself. */
async function blockerOf(directory: string, needsLock = false, signal: AbortSignal): Promise<Blocker | undefined> {
  const holder = readHolder(realDisk, directory)
  if (!holder || holder.pid === process.pid) return undefined
  const client = await ControlClient.connect(directory, { timeoutMs: ANSWER_TIMEOUT_MS, signal }).catch(() => undefined)
  client?.close()
  const isStillThere = readHolder(realDisk, directory)?.pid === holder.pid
  return isStillThere && (needsLock || !client) ? { ...holder, answers: client !== undefined } : undefined
}

function waitingFor({ pid, role, answers }: Blocker): string {
  const silence = answers ? '' : " It does not answer: it may be busy, stopped, or another user's."
  return `Waiting for process ${pid} (${PROGRAMS[role]}), which has the store open.${silence} Ctrl-C gives up.`
}
