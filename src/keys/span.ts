/** Bounds in byte order; a missing one is open. */
export interface KeyRange {
  readonly lower?: Uint8Array
  readonly lowerExclusive?: boolean
  readonly upper?: Uint8Array
  readonly upperExclusive?: boolean
  readonly reverse?: boolean
}

/**
 * Bytes as a latin1 string, one character a byte. Unlike buffers, such strings compare with `<` in byte order, and
 * can be keys of a Map.
 */
export type Binary = string

/** Up to this length, a loop is quicker than a call into Node. */
const SHORT_BYTES = 48

export function toBinary(bytes: string | Uint8Array): Binary {
  if (typeof bytes === 'string') return Buffer.byteLength(bytes) === bytes.length ? bytes : toBinary(Buffer.from(bytes))
  return (bytes instanceof Buffer ? bytes : Buffer.from(bytes)).toString('latin1')
}

export function fromBinary(binary: Binary): Buffer {
  if (binary.length > SHORT_BYTES) return Buffer.from(binary, 'latin1')
  const bytes = Buffer.allocUnsafe(binary.length)
  for (let at = 0; at < binary.length; at++) bytes[at] = binary.charCodeAt(at)
  return bytes
}

/** The keys from `start` up to, and without, `end`, in one direction. No `end` means to the last key. */
export class Span {
  constructor(
    readonly start: Binary = '',
    readonly end: Binary | undefined = undefined,
    readonly reverse = false,
  ) {}

  static of({ lower, lowerExclusive, upper, upperExclusive, reverse }: KeyRange): Span {
    const start = lower && (lowerExclusive ? pastKey(toBinary(lower)) : toBinary(lower))
    return new Span(start, upper && (upperExclusive ? toBinary(upper) : pastKey(toBinary(upper))), reverse)
  }

  from(start: Binary): Span {
    return start > this.start ? new Span(start, this.end, this.reverse) : this
  }

  before(end: Binary | undefined): Span {
    const isTighter = end !== undefined && (this.end === undefined || end < this.end)
    return isTighter ? new Span(this.start, end, this.reverse) : this
  }

  withPrefix(prefix: Binary): Span {
    return this.from(prefix).before(pastPrefix(prefix))
  }

  /** What is left to visit once `key` has been. */
  after(key: Binary): Span {
    return this.reverse ? this.before(key) : this.from(pastKey(key))
  }

  /** What is left to visit if `key` is next. */
  startingAt(key: Binary): Span {
    return this.reverse ? this.before(pastKey(key)) : this.from(key)
  }

  /** What has been visited if `rest` is left. */
  upTo(rest: Span | undefined): Span {
    if (!rest) return this
    if (!this.reverse) return this.before(rest.start)
    return rest.end === undefined ? this.before(this.start) : this.from(rest.end)
  }

  /** What has been visited once `key` has been. */
  through(key: Binary): Span {
    return this.reverse ? this.from(key) : this.before(pastKey(key))
  }

  includes(key: Binary): boolean {
    return key >= this.start && (this.end === undefined || key < this.end)
  }

  get isEmpty(): boolean {
    return this.end !== undefined && this.end <= this.start
  }

  get isEverything(): boolean {
    return this.start === '' && this.end === undefined
  }

  /** Compares keys in the order of visiting. */
  compare(a: Binary, b: Binary): number {
    return a === b ? 0 : a < b === this.reverse ? 1 : -1
  }

  toKeyRange(): KeyRange {
    const upper = this.end === undefined ? undefined : fromBinary(this.end)
    return { lower: fromBinary(this.start), upper, upperExclusive: true, reverse: this.reverse }
  }
}

/** The start of a scan. It may have no rows though more follow, since the work of one page is bounded. */
export interface Page<T> {
  readonly rows: T[]
  /** Undefined at the end. */
  readonly rest: Span | undefined
}

export const pastKey = (key: Binary): Binary => key + '\0'

/** The least key above all that start with `prefix`, if there is one. */
export function pastPrefix(prefix: Binary): Binary | undefined {
  let last = prefix.length - 1
  while (prefix[last] === '\xff') last--
  return last < 0 ? undefined : prefix.slice(0, last) + String.fromCharCode(prefix.charCodeAt(last) + 1)
}
