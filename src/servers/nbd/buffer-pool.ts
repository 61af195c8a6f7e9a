import { KiB, MiB } from '../../format/limits.js'

const LEAST_POOLED_BYTES = 64 * KiB
const MOST_KEPT_BYTES = 16 * MiB

/** Memory for large payloads, used again. New memory for each would keep the garbage collector busy. */
export class BufferPool {
  private readonly lent = new WeakSet<ArrayBufferLike>()
  /** The oldest comes first. */
  private readonly free: ArrayBufferLike[] = []
  private freeBytes = 0

  /** As `Buffer.allocUnsafe`. */
  readonly allocate = (bytes: number): Buffer => {
    if (bytes < LEAST_POOLED_BYTES) return Buffer.allocUnsafe(bytes)
    const at = this.free.findLastIndex(({ byteLength }) => byteLength >= bytes && byteLength < 2 * bytes)
    const memory = at < 0 ? Buffer.allocUnsafeSlow(bytes).buffer : this.remove(at)
    this.lent.add(memory)
    return Buffer.from(memory, 0, bytes)
  }

  /** Nothing may use the buffer afterwards. One that came from elsewhere is left alone. */
  release(buffer: Buffer): void {
    if (buffer.length < LEAST_POOLED_BYTES || !this.lent.delete(buffer.buffer)) return
    this.free.push(buffer.buffer)
    this.freeBytes += buffer.buffer.byteLength
    while (this.freeBytes > MOST_KEPT_BYTES) this.remove(0)
  }

  private remove(at: number): ArrayBufferLike {
    const [memory] = this.free.splice(at, 1)
    this.freeBytes -= memory.byteLength
    return memory
  }
}
