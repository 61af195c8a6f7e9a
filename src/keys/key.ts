import { copyBytes, readInt32 } from '../format/bytes.js'
import type { Entry } from '../format/entry.js'
import { MAX_STORED_KEY_BYTES } from '../format/limits.js'

export const wordsFor = (bytes: number): number => (bytes + 3) >> 2

// A UTF-16 unit takes at most three bytes of UTF-8.
const SCRATCH_BYTES = 3 * MAX_STORED_KEY_BYTES + 4
const SHORT_STRING_UNITS = 64
const SHORT_KEY_WORDS = 16

/** A reusable, hashed key. Its last word is padded with zeros, so that keys compare a word at a time. */
export class Key {
  readonly words = new Int32Array(SCRATCH_BYTES / 4)
  readonly bytes = Buffer.from(this.words.buffer)
  table = 0
  length = 0
  hash = 0
  private readonly seed0: number
  private readonly seed1: number

  constructor(seed: readonly [number, number]) {
    this.seed0 = seed[0]
    this.seed1 = seed[1]
  }

  /** Returns false if the key is too long to be stored. */
  set(table: number, key: string | Uint8Array): boolean {
    if (key.length > MAX_STORED_KEY_BYTES) return false
    if (typeof key === 'string') this.finish(table, this.encode(key))
    else this.setBytes(table, key, 0, key.length)
    return this.length <= MAX_STORED_KEY_BYTES
  }

  /** Given the `hash`, it is not worked out again. */
  setBytes(table: number, source: Uint8Array, start: number, length: number, hash?: number): this {
    // Words are stored whole: a word read just after its bytes were written one by one stalls the processor.
    let word = 0
    for (; 4 * word + 4 <= length && word < SHORT_KEY_WORDS; word++)
      this.words[word] = readInt32(source, start + 4 * word)
    if (4 * word < length) copyBytes(source, start + 4 * word, length - 4 * word, this.bytes, 4 * word)
    return this.finish(table, length, hash)
  }

  setFrom(entry: Entry, hash?: number): this {
    return this.setBytes(entry.table, entry.keySource, entry.keyStart, entry.keyBytes, hash)
  }

  /** Makes this the entry's key, for as long as it stays the same. */
  lendTo(entry: Entry): void {
    entry.table = this.table
    entry.keySource = this.bytes
    entry.keyStart = 0
    entry.keyBytes = this.length
  }

  equalsWords(source: Int32Array, startWord: number): boolean {
    for (let i = 0, count = wordsFor(this.length); i < count; i++) {
      if (source[startWord + i] !== this.words[i]) return false
    }
    return true
  }

  private encode(text: string): number {
    if (text.length > SHORT_STRING_UNITS) return this.bytes.write(text)
    for (let i = 0; i < text.length; i++) {
      const unit = text.charCodeAt(i)
      if (unit > 127) return this.bytes.write(text)
      this.bytes[i] = unit
    }
    return text.length
  }

  private finish(table: number, length: number, hash?: number): this {
    for (let i = length; (i & 3) !== 0; i++) this.bytes[i] = 0
    this.table = table
    this.length = length
    this.hash = hash ?? this.keyedHash()
    return this
  }

  /** HalfSipHash's rounds (1 a word, 3 to finish), so that keys from the network cannot be chosen to collide. */
  private keyedHash(): number {
    const count = wordsFor(this.length)
    let v0 = this.seed0
    let v1 = this.seed1
    let v2 = v0 ^ 0x6c796765
    let v3 = v1 ^ 0x74656462
    for (let round = 0; round < count + 4; round++) {
      const word = round < count ? this.words[round] : round === count ? (this.table << 16) | this.length : 0
      if (round === count + 1) v2 ^= 0xff
      v3 ^= word
      v0 = (v0 + v1) | 0
      v1 = ((v1 << 5) | (v1 >>> 27)) ^ v0
      v0 = (v0 << 16) | (v0 >>> 16)
      v2 = (v2 + v3) | 0
      v3 = ((v3 << 8) | (v3 >>> 24)) ^ v2
      v0 = (v0 + v3) | 0
      v3 = ((v3 << 7) | (v3 >>> 25)) ^ v0
      v2 = (v2 + v1) | 0
      v1 = ((v1 << 13) | (v1 >>> 19)) ^ v2
      v2 = (v2 << 16) | (v2 >>> 16)
      v0 ^= word
    }
    return v1 ^ v3
  }
}
