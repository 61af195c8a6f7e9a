import assert from 'node:assert/strict'
import { cpSync } from 'node:fs'
import { open } from '#src/index.js'
import { ownerStatus } from '#src/session/client/status.js'
import { DAEMON, runNode, startNode, until } from './processes.js'
import { scratch } from './scratch.js'

export const SEGMENT_BYTES = 64 * 1024
export const KEYS = 2000
export const valueOf = (n) => Buffer.alloc(1000, `${n};`)

export function fill(store) {
  return store.batch(Array.from({ length: KEYS }, (_, n) => ({ type: 'put', key: `k${n}`, value: valueOf(n) })))
}

/** Deletes all but every `keepEvery`th key, so that each segment keeps some live data. */
export function thin(store, keepEvery = 4) {
  const doomed = Array.from({ length: KEYS }, (_, n) => n).filter((n) => n % keepEvery !== 0)
  return store.batch(doomed.map((n) => ({ type: 'delete', key: `k${n}` })))
}

export async function assertThinned(directory, keepEvery = 4) {
  const store = await open(directory, { readOnly: true })
  for (let n = 0; n < KEYS; n++) assert.deepEqual(await store.get(`k${n}`), n % keepEvery ? undefined : valueOf(n))
  await store.close()
}

export const openUncleaned = (directory, options) =>
  open(directory, { segmentSize: SEGMENT_BYTES, cleaner: 'external', ...options })

/** A closed store of some 32 segments, each a quarter live. */
export async function wastefulStore(options, directory = scratch()) {
  const store = await openUncleaned(directory, options)
  await fill(store)
  await thin(store)
  await store.close()
  return directory
}

export function copyOf(directory) {
  const copy = scratch()
  cpSync(directory, copy, { recursive: true })
  return copy
}

/** The whole lines of a --json log that tell of `event`. */
export function eventsIn(log, event) {
  const lines = log.split('\n').slice(0, -1)
  return lines.map((line) => JSON.parse(line)).filter((record) => record.event === event)
}

export const runDaemon = (...args) => runNode([DAEMON, ...args])

/** The real daemon, in the foreground, until the test ends. It ignores the machine's load unless told otherwise. */
export function startDaemon(t, ...args) {
  const daemon = startNode([DAEMON, '-D', '--json', '-l', '0', ...args])
  daemon.events = (event) => [...eventsIn(daemon.output, event), ...eventsIn(daemon.errors, event)]
  daemon.logged = (event, count = 1) =>
    until(() => {
      const found = daemon.events(event)[count - 1]
      assert.ok(found || daemon.exitCode === null, `the daemon ended before "${event}": ${daemon.errors}`)
      return found
    }, `"${event}" in the log`)
  daemon.report = () => {
    const count = daemon.events('report').length
    daemon.kill('SIGUSR1')
    return daemon.logged('report', count + 1)
  }
  t.teardown(() => (daemon.kill('SIGKILL'), daemon.ended))
  return daemon
}

export const untilStatus = (directory, holds) =>
  until(async () => {
    const status = await ownerStatus(directory)
    return status && holds(status) && status
  }, String(holds))
