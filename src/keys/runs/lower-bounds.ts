import { copyBytes } from '../../format/bytes.js'

/** The least keys of the files of a run, or of the blocks of a file, packed so that a search touches little memory. */
export class LowerBounds {
  private readonly bytes: Uint8Array
  private readonly starts: Int32Array
  private count = 0

  constructor(mostBounds: number, mostBytes: number) {
    this.bytes = new Uint8Array(mostBytes)
    this.starts = new Int32Array(mostBounds + 1)
  }

  get memoryBytes(): number {
    return this.bytes.length + this.starts.byteLength
  }

  /** Bounds are added in rising order. */
  add(source: Uint8Array, start: number, length: number): void {
    const at = this.starts[this.count]
    copyBytes(source, start, length, this.bytes, at)
    this.starts[++this.count] = at + length
  }

  /** The number of the last bound that is not above the key, or 0. */
  find(key: Uint8Array, keyBytes: number): number {
    const { bytes, starts } = this
    // What the key shares with the bounds on both sides, it shares with all between them, so that is not compared again.
    let low = 0
    let sharedBelow = 0
    let sharedAbove = 0
    for (let high = this.count - 1; low < high;) {
      const middle = (low + high + 1) >> 1
      const start = starts[middle]
      const length = starts[middle + 1] - start
      const most = Math.min(length, keyBytes)
      let shared = Math.min(sharedBelow, sharedAbove)
      while (shared < most && bytes[start + shared] === key[shared]) shared++
      if (shared < most ? bytes[start + shared] < key[shared] : length <= keyBytes) {
        low = middle
        sharedBelow = shared
      } else {
        high = middle - 1
        sharedAbove = shared
      }
    }
    return low
  }
}
