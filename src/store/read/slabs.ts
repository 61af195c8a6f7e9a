import { KiB, roundUp } from '../../format/limits.js'

/** Smaller buffers come from Node's own pool. */
const LEAST_BYTES = 1 * KiB
const MOST_BYTES = 16 * KiB
/** A value that the caller keeps holds on to its whole slab, so it shares that with few others. */
const VALUES_PER_SLAB = 4
const ALIGNMENT_BYTES = 8

let slab = new ArrayBuffer(0)
let usedBytes = 0
let mayShare: boolean | undefined

/** As `Buffer.allocUnsafe`. Memory of its own would cost a value of a few KiB more than reading it does. */
export function allocate(bytes: number): Buffer {
  if (bytes < LEAST_BYTES) return Buffer.allocUnsafe(bytes)
  if (bytes > MOST_BYTES || !(mayShare ??= protect(slab))) return Buffer.allocUnsafeSlow(bytes)
  const takenBytes = roundUp(bytes, ALIGNMENT_BYTES)
  if (usedBytes + bytes > slab.byteLength || slab.byteLength > 2 * VALUES_PER_SLAB * takenBytes) {
    slab = Buffer.allocUnsafeSlow(VALUES_PER_SLAB * takenBytes).buffer
    protect(slab)
    usedBytes = 0
  }
  const buffer = Buffer.from(slab, usedBytes, bytes)
  usedBytes += takenBytes
  return buffer
}

/** Sending one value to a worker must not take its neighbours along. False where the runtime cannot see to that. */
function protect(shared: ArrayBuffer): boolean {
  try {
    process.getBuiltinModule('node:worker_threads').markAsUntransferable(shared)
    return true
  } catch {
    return false
  }
}
