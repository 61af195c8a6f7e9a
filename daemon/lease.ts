// The lease keeps a second daemon from doing the same work. It can admit two holders, so no data depends on it.
import { closeSync, constants, rmSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import lockfile from 'proper-lockfile'
import { hasCode, ioError, messageOf, SegstoreError } from '../src/errors.js'
import { whenNotBusy } from '../src/io/busy.js'
import { adoptDirectories, openOrCreate } from '../src/io/ownership.js'
import { LEASE_DIRECTORY, PID_FILE, readLeaseHolder, STALE_MS } from '../src/session/daemon-lease.js'
import type { Log } from './log.js'

const RENEW_MS = 1000
const RETRY_MS = 100

export interface Lease {
  /** Aborted if the lease has been removed, or taken while this process was stopped. */
  readonly lost: AbortSignal
  release(): Promise<void>
}

/** Waits out a dead daemon's lease, and fails with SEGSTORE_LOCKED as soon as a live one renews it. */
export async function takeLease(directory: string, log: Log, signal: AbortSignal): Promise<Lease> {
  const loss = new AbortController()
  const pidFile = join(directory, PID_FILE)
  let unlock: (() => Promise<void>) | undefined
  try {
    unlock = await lockWhenStale(directory, log, () => loss.abort(), signal)
    const leasePath = join(directory, LEASE_DIRECTORY)
    adoptDirectories(leasePath, leasePath, directory)
    removePid(pidFile)
    writePid(pidFile)
  } catch (error) {
    if (!hasCode(error, 'ENOSPC', 'EDQUOT')) {
      await unlock?.().catch(() => {})
      throw ioError(error, `take the lease on ${directory}`, 'Run the daemon as the user that the store belongs to.')
    }
    const lacking = unlock ? 'a pid file' : 'the lease'
    log.write('warn', 'no-room', `The disk is full, so cleaning without ${lacking}: ${messageOf(error)}.`)
  }
  const release = async (): Promise<void> => {
    if (loss.signal.aborted || !unlock) return
    removePid(pidFile)
    await unlock()
  }
  // What cannot be removed goes stale.
  return { lost: loss.signal, release: () => release().catch(() => {}) }
}

const removePid = (path: string): void => whenNotBusy(() => rmSync(path, { force: true }))

function writePid(path: string): void {
  const descriptor = openOrCreate(path, constants.O_WRONLY | constants.O_EXCL | constants.O_NOFOLLOW)
  try {
    writeFileSync(descriptor, `${process.pid}\n`)
  } finally {
    closeSync(descriptor)
  }
}

async function lockWhenStale(
  directory: string,
  log: Log,
  onCompromised: () => void,
  signal: AbortSignal,
): Promise<() => Promise<void>> {
  const lockfilePath = join(directory, LEASE_DIRECTORY)
  const options = { lockfilePath, realpath: false, stale: STALE_MS, update: RENEW_MS, onCompromised }
  const startMs = performance.now()
  let firstRenewalMs: number | undefined
  let hasSpoken = false
  for (;;) {
    try {
      return await lockfile.lock(directory, options)
    } catch (error) {
      if (!hasCode(error, 'ELOCKED')) throw error
    }
    const renewalMs = statSync(lockfilePath, { throwIfNoEntry: false })?.mtimeMs
    firstRenewalMs ??= renewalMs
    if (renewalMs !== undefined && renewalMs !== firstRenewalMs) throw heldByAnother(directory)
    if (!hasSpoken && performance.now() - startMs > 2 * RENEW_MS) {
      log.write('warn', 'waiting', 'Waiting a few seconds for the lease of a daemon that did not stop cleanly.')
      hasSpoken = true
    }
    // If the clock has been set back, a dead daemon's lease would look fresh until it had caught up.
    if (performance.now() - startMs > STALE_MS) rmSync(lockfilePath, { recursive: true, force: true })
    await sleep(RETRY_MS, undefined, { signal })
  }
}

function heldByAnother(directory: string): SegstoreError {
  const pid = readLeaseHolder(directory)
  const who = `Another segstore-cleanerd${pid ? `, process ${pid},` : ''}`
  return new SegstoreError('SEGSTORE_LOCKED', `${who} holds this store. Stop it first, or use "segstore clean".`)
}
