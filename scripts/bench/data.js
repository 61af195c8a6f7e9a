import { createCipheriv } from 'node:crypto'
import { seeded } from '../../test/support/random.js'

export const KEY_BYTES = 16
const POOL_BYTES = 4 * 2 ** 20

/** Blocks `first` onwards of a fixed AES-CTR stream: they look random, and no two are equal. */
export function randomBlocks(first, count) {
  const counter = Buffer.alloc(KEY_BYTES)
  counter.writeUIntBE(first, KEY_BYTES - 6, 6)
  return createCipheriv('aes-128-ctr', Buffer.alloc(16), counter).update(Buffer.alloc(count * KEY_BYTES))
}

/** A counter's next value. */
export function plusOne(old) {
  const value = Buffer.allocUnsafe(8)
  value.writeDoubleLE((old?.readDoubleLE() ?? 0) + 1)
  return value
}

/** For stores with more keys than a table could hold. Each word is a one-to-one scramble of the number. */
export function numberedKey(number) {
  const key = Buffer.allocUnsafe(KEY_BYTES)
  for (let at = 0, word = number; at < KEY_BYTES; at += 4) {
    word = Math.imul(word ^ (word >>> 16), 0x7feb352d) + at
    word = Math.imul(word ^ (word >>> 15), 0x846ca68b)
    key.writeInt32BE(word ^ (word >>> 16), at)
  }
  return key
}

export function putNumbered(number, valueBytes) {
  const key = numberedKey(number)
  return { type: 'put', key, value: Buffer.allocUnsafe(valueBytes).fill(key) }
}

/** The same keys, values and draws for every store. A value is a slice of a random pool, so its offset names it. */
export class Data {
  #keys
  #pool

  constructor({ count, valueBytes }, seed) {
    this.count = count
    this.valueBytes = valueBytes
    this.random = seeded(seed)
    this.offsets = new Uint32Array(count)
    this.#keys = randomBlocks(0, count)
    this.#pool = randomBlocks(2 ** 40, Math.ceil((POOL_BYTES + valueBytes) / KEY_BYTES))
  }

  anyIndex = () => this.random.below(this.count)

  /** Spreads the ranks 0, 1, 2, … over the keys, so that popular keys were not written side by side. */
  scatter = (rank) => (rank * 15_485_863) % this.count

  key(index) {
    return this.#keys.subarray(index * KEY_BYTES, (index + 1) * KEY_BYTES)
  }

  /** Draws the value that this key must have from now on. */
  nextValue(index) {
    const offset = (this.offsets[index] = this.random.below(POOL_BYTES))
    return this.#pool.subarray(offset, offset + this.valueBytes)
  }

  verify(index, value) {
    const offset = this.offsets[index]
    if (
      value?.length === this.valueBytes &&
      this.#pool.compare(value, 0, value.length, offset, offset + value.length) === 0
    )
      return
    throw new Error(`key ${index} has ${value === undefined ? 'no value' : 'a wrong value'}`)
  }

  /** Every index, in the order of the keys. */
  sortedIndexes() {
    const heads = Float64Array.from(this.offsets, (_, index) => this.#keys.readUIntBE(index * KEY_BYTES, 6))
    const byKey = (a, b) => heads[a] - heads[b] || this.key(a).compare(this.key(b))
    return this.offsets.map((_, index) => index).sort(byKey)
  }

  /** Draws indexes as YCSB does: Zipf with exponent 0.99, by the method of Gray et al. (SIGMOD 1994). */
  zipf(theta = 0.99) {
    let zeta = 0
    for (let rank = 1; rank <= this.count; rank++) zeta += rank ** -theta
    const firstTwo = 1 + 2 ** -theta
    const eta = (1 - (2 / this.count) ** (1 - theta)) / (1 - firstTwo / zeta)
    return () => {
      const u = this.random.next()
      if (u * zeta < firstTwo) return this.scatter(u * zeta < 1 ? 0 : 1)
      return this.scatter(Math.floor(this.count * (eta * u - eta + 1) ** (1 / (1 - theta))))
    }
  }
}
