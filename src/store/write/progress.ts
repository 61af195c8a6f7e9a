// Work in steps must come to an end, or it would hold up every call behind it for ever.
import { crc32 } from 'node:zlib'
import { SegstoreError } from '../../errors.js'
import { countScansPutOff } from '../../keys/front/order.js'
import type { Writer } from './writer.js'

/** A step is rightly made again after a conflict, a wait for room or a fetch from the archive, but not this often. */
const MOST_REPEATS = 1000
/** A job that goes round in a circle of up to this many steps is caught too. */
const REMEMBERED_STEPS = 64

/** For each job: how often each of its recent steps has been made, by their digests. */
const repeatsByJob = new WeakMap<object, Map<number, number>>()

/**
 * Makes `step` fail once the steps of `job` keep coming to the same changes and the same result. So a step that only
 * reads has to return how far it has come.
 */
export function bounded<T>(job: object, step: (writer: Writer) => T): (writer: Writer) => T {
  return (writer) => {
    const scansPutOff = countScansPutOff()
    let result: T | undefined
    try {
      return (result = step(writer))
    } finally {
      // Sorting many new keys takes any number of scans, and each of those leaves its step where it was.
      if (countScansPutOff() === scansPutOff) countStep(job, digestOf(writer, result), writer.warn)
    }
  }
}

function digestOf({ batch }: Writer, result: unknown): number {
  let digest = crc32(String(result))
  for (const { source, keyStart, keyBytes, valueBytes } of batch.changes) {
    if (keyBytes + valueBytes > 0) digest = crc32(source.subarray(keyStart, keyStart + keyBytes + valueBytes), digest)
  }
  return digest
}

function countStep(job: object, digest: number, warn: Writer['warn']): void {
  const repeats = repeatsByJob.get(job) ?? new Map<number, number>()
  if (repeats.size > REMEMBERED_STEPS) repeats.clear()
  const count = (repeats.get(digest) ?? 0) + 1
  repeatsByJob.set(job, repeats.set(digest, count))
  if (count <= MOST_REPEATS) return
  const problem = `Work such as the build of an index made the same step ${MOST_REPEATS} times, and has been stopped.`
  const error = new SegstoreError('SEGSTORE_BUSY', `${problem} Run \`segstore check\`, and report this as a bug.`)
  // Work in the background has no caller to hear of it.
  warn(error.message)
  throw error
}
