// What the tests of the public API share.
import assert from 'node:assert/strict'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { openStoreOn } from '../support/simulated-store.js'

export const KiB = 1024
export const MiB = 1024 * KiB
export const DIRECTORY = '/data/store'

/** A store in memory, with a clock that only `disk.advance(ms)` moves. `reopen` closes it and gives a new one. */
export async function simulated(t, options) {
  const disk = new SimulatedDisk()
  const openWith = (more) => openStoreOn(disk, DIRECTORY, { segmentSize: 64 * KiB, ...options, ...more })
  let store = await openWith()
  t.teardown(() => store.close())
  const reopen = async (more) => {
    await store.close()
    return (store = await openWith(more))
  }
  return {
    store,
    disk,
    reopen,
    openReader: () => openStoreOn(disk, DIRECTORY, { readOnly: true, indexBytes: options?.indexBytes }),
  }
}

/** Checks that a call throws or rejects with SEGSTORE_`code`. */
export function refuses(call, code, message = /./) {
  return assert.rejects(async () => call(), { name: 'SegstoreError', code: `SEGSTORE_${code}`, message }, String(call))
}

export const numbered = (count, prefix = 'k') =>
  Array.from({ length: count }, (_, i) => `${prefix}${String(i).padStart(5, '0')}`)

export const putAll = (table, keys, valueOf, more) =>
  table.batch(keys.map((key, i) => ({ type: 'put', key, value: valueOf(key, i), ...more })))

export const keysOf = async (entries) => (await entries.toArray()).map(([key]) => key)

export function deferred() {
  let resolve
  const promise = new Promise((settle) => (resolve = settle))
  return { promise, resolve }
}
