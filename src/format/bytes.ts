export const NO_BYTES: Buffer = Buffer.alloc(0)

const MAX_VARINT_BYTES = 8
// Below this, a loop beats the view that `set` needs.
const SHORT_COPY_BYTES = 48

export function copyBytes(from: Uint8Array, start: number, length: number, to: Uint8Array, at: number): void {
  if (length <= SHORT_COPY_BYTES) for (let i = 0; i < length; i++) to[at + i] = from[start + i]
  else to.set(length === from.length ? from : new Uint8Array(from.buffer, from.byteOffset + start, length), at)
}

/** Negative if the first bytes sort before the second. */
export function compareBytes(
  a: Uint8Array,
  aStart: number,
  aLength: number,
  b: Uint8Array,
  bStart: number,
  bLength: number,
): number {
  for (let i = 0, shared = Math.min(aLength, bLength); i < shared; i++) {
    const difference = a[aStart + i] - b[bStart + i]
    if (difference !== 0) return difference
  }
  return aLength - bLength
}

export function readInt32(bytes: Uint8Array, at: number): number {
  return bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16) | (bytes[at + 3] << 24)
}

export function writeInt32(bytes: Uint8Array, at: number, value: number): void {
  bytes[at] = value
  bytes[at + 1] = value >> 8
  bytes[at + 2] = value >> 16
  bytes[at + 3] = value >> 24
}

export function varintBytes(value: number): number {
  let bytes = 1
  for (let limit = 128; value >= limit; limit *= 128) bytes++
  return bytes
}

/** LEB128, for whole numbers below 2^53. Returns the position after it. */
export function writeVarint(bytes: Uint8Array, at: number, value: number): number {
  for (; value > 0x7fffffff; value = Math.floor(value / 128)) bytes[at++] = (value % 128) | 128
  let rest = value | 0
  for (; rest > 127; rest >>= 7) bytes[at++] = rest | 128
  bytes[at] = rest
  return at + 1
}

export const zigzag = (value: number): number => (value < 0 ? -2 * value - 1 : 2 * value)
export const unzigzag = (value: number): number => (value % 2 === 0 ? value / 2 : -(value + 1) / 2)

/** Gathers varints and bytes whose total length is not known beforehand. */
export class ByteWriter {
  private bytes: Buffer
  private at = 0

  constructor(expectedBytes = 256) {
    this.bytes = Buffer.allocUnsafe(expectedBytes)
  }

  varints(...values: number[]): this {
    this.reserve(values.length * MAX_VARINT_BYTES)
    for (const value of values) this.at = writeVarint(this.bytes, this.at, value)
    return this
  }

  /** With their length before them. */
  counted(bytes: Uint8Array): this {
    return this.varints(bytes.length).copy(bytes, 0, bytes.length)
  }

  /** With its length in bytes before it. */
  text(text: string, encoding: 'utf8' | 'latin1'): this {
    const length = Buffer.byteLength(text, encoding)
    this.varints(length).reserve(length)
    this.at += this.bytes.write(text, this.at, length, encoding)
    return this
  }

  copy(from: Uint8Array, start: number, length: number): this {
    this.reserve(length)
    copyBytes(from, start, length, this.bytes, this.at)
    this.at += length
    return this
  }

  /** Leaves room that the caller fills in later. */
  skip(length: number): this {
    this.reserve(length)
    this.at += length
    return this
  }

  list<T>(items: readonly T[], write: (item: T) => unknown): this {
    this.varints(items.length)
    for (const item of items) write(item)
    return this
  }

  finish(): Buffer {
    return this.bytes.subarray(0, this.at)
  }

  private reserve(length: number): void {
    if (this.at + length > this.bytes.length) this.bytes = Buffer.concat([this.bytes], 2 * (this.at + length))
  }
}

/** Never throws: running out of bytes, or a number too large, sets `failed`. */
export class ByteReader {
  failed = false

  constructor(
    readonly bytes: Uint8Array,
    public at: number,
    readonly end: number,
  ) {}

  byte(): number {
    if (this.at < this.end) return this.bytes[this.at++]
    this.failed = true
    return 0
  }

  varint(): number {
    let byte = this.byte()
    if (byte < 128) return byte
    let value = byte & 127
    for (let count = 1, scale = 128; count < MAX_VARINT_BYTES; count++, scale *= 128) {
      byte = this.byte()
      value += (byte & 127) * scale
      if (byte < 128 && value <= Number.MAX_SAFE_INTEGER) return value
    }
    this.failed = true
    return 0
  }

  counted(): Buffer {
    const length = this.varint()
    const start = this.skip(length)
    const bytes = Buffer.allocUnsafe(this.at - start)
    copyBytes(this.bytes, start, bytes.length, bytes, 0)
    return bytes
  }

  list<T>(read: () => T): T[] {
    const items: T[] = []
    for (let count = this.varint(); count > 0 && !this.failed; count--) items.push(read())
    return items
  }

  /** Returns where the skipped bytes start. */
  skip(length: number): number {
    const start = this.at
    if (length > this.end - start) this.failed = true
    else this.at += length
    return start
  }
}
