import { markAsUntransferable } from 'node:worker_threads'
import { KiB, roundUp } from '../../format/limits.js'

const SLAB_BYTES = 64 * KiB
/** Node pools buffers below this itself. */
const LEAST_BYTES = 2 * KiB
const MOST_BYTES = SLAB_BYTES / 4
const ALIGNMENT_BYTES = 8

let slab = new ArrayBuffer(0)
let usedBytes = 0

/**
 * As `Buffer.allocUnsafe`. Memory of its own would cost a value of a few KiB more than reading it does, so those share
 * slabs, as smaller ones share Node's pool. No byte of a slab is handed out twice.
 */
export function allocate(bytes: number): Buffer {
  if (bytes < LEAST_BYTES || bytes > MOST_BYTES) return Buffer.allocUnsafe(bytes)
  if (usedBytes + bytes > slab.byteLength) {
    slab = Buffer.allocUnsafeSlow(SLAB_BYTES).buffer
    markAsUntransferable(slab)
    usedBytes = 0
  }
  const buffer = Buffer.from(slab, usedBytes, bytes)
  usedBytes += roundUp(bytes, ALIGNMENT_BYTES)
  return buffer
}
