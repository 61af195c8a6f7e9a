// Sorts records by key, in steps. Reaching a record is a cache miss, so four bytes of each key are copied beside its ref
// and sorted there: by radix, down to pieces that the engine sorts natively. Only ties go back for the next four.
import type { Steps } from '../../io/turns.js'
import type { Records, Ref } from './records.js'

export const STEP_REFS = 2048
/** Fewer than this are sorted by comparing. */
const LEAST_PACKED_REFS = 24
const WORD_BYTES = 4
const MOST_DIGIT_BITS = 11
const COMPARED_BYTES_PER_REF = 32

/** What comparing a record's key counts for in a step, in refs. A long key may have to be compared to its end. */
export const weightOf = (records: Records, ref: Ref): number =>
  1 + Math.floor(records.keyBytes(ref) / COMPARED_BYTES_PER_REF)

/** Refs whose keys agree in their first `depthBytes`. */
interface Piece {
  refs: Int32Array
  depthBytes: number
  /** The next word of each key, if it has been fetched. */
  words?: Int32Array
}

export function* sortRefs(records: Records, all: Int32Array): Steps<void> {
  const pieces: Piece[] = [{ refs: all, depthBytes: 0 }]
  let refsInStep = 0
  for (let piece = pieces.pop(); piece; piece = pieces.pop()) {
    const { refs, depthBytes } = piece
    if (refs.length < LEAST_PACKED_REFS) refsInStep += sortByComparing(records, refs)
    else {
      refsInStep += refs.length
      const words = piece.words ?? (yield* fetchWords(records, piece))
      if (!words) refs.sort((a, b) => records.keyBytes(a) - records.keyBytes(b))
      else if (refs.length > STEP_REFS) yield* splitByDigit(refs, words, depthBytes, pieces)
      else sortByWord(refs, words, depthBytes, pieces)
    }
    if (refsInStep < STEP_REFS) continue
    refsInStep = 0
    yield
  }
}

export function* inSteps(count: number, work: (from: number, to: number) => void): Steps<void> {
  for (let from = 0; from < count; from += 4 * STEP_REFS) {
    if (from > 0) yield
    work(from, Math.min(count, from + 4 * STEP_REFS))
  }
}

/** Undefined if all keys have ended, and so differ only in how many zeros they end with. */
function* fetchWords(records: Records, { refs, depthBytes }: Piece): Steps<Int32Array | undefined> {
  const words = new Int32Array(refs.length)
  let longestBytes = 0
  yield* inSteps(refs.length, (from, to) => {
    records.prefetch(refs, from, to - from)
    for (let i = from; i < to; i++) {
      const keyBytes = records.keyBytes(refs[i])
      if (keyBytes > depthBytes)
        words[i] = records.keySource(refs[i]).readInt32BE(records.keyStart(refs[i]) + depthBytes)
      if (keyBytes > longestBytes) longestBytes = keyBytes
    }
  })
  return longestBytes > depthBytes ? words : undefined
}

/** Groups the refs by the first few bits in which their words differ. */
function* splitByDigit(refs: Int32Array, words: Int32Array, depthBytes: number, pieces: Piece[]): Steps<void> {
  let differing = 0
  yield* inSteps(refs.length, (from, to) => {
    for (let i = from; i < to; i++) differing |= words[i] ^ words[0]
  })
  if (differing === 0) return void pieces.push({ refs, depthBytes: depthBytes + WORD_BYTES })

  const digitBits = Math.min(MOST_DIGIT_BITS, Math.ceil(Math.log2((8 * refs.length) / STEP_REFS)))
  const shift = Math.max(0, 32 - Math.clz32(differing) - digitBits)
  const mask = (1 << digitBits) - 1
  const starts = new Int32Array(mask + 2)
  // New memory costs a fault for each page at its first use. So it takes the copies, which are made in order and in steps.
  const [oldRefs, oldWords] = [new Int32Array(refs.length), new Int32Array(refs.length)]
  yield* inSteps(refs.length, (from, to) => {
    oldRefs.set(refs.subarray(from, to), from)
    oldWords.set(words.subarray(from, to), from)
    for (let i = from; i < to; i++) starts[((words[i] >>> shift) & mask) + 1]++
  })
  for (let digit = 0; digit <= mask; digit++) {
    const [start, end] = [starts[digit], (starts[digit + 1] += starts[digit])]
    if (end - start > 1) pieces.push({ refs: refs.subarray(start, end), depthBytes, words: words.subarray(start, end) })
  }
  yield* inSteps(refs.length, (from, to) => {
    for (let i = from; i < to; i++) {
      const at = starts[(oldWords[i] >>> shift) & mask]++
      refs[at] = oldRefs[i]
      words[at] = oldWords[i]
    }
  })
}

// A word above its ref makes one 64-bit number.
const packed = new BigUint64Array(STEP_REFS)
const halves = new Int32Array(packed.buffer)

function sortByWord(refs: Int32Array, words: Int32Array, depthBytes: number, pieces: Piece[]): void {
  for (let i = 0; i < refs.length; i++) {
    halves[2 * i] = refs[i]
    halves[2 * i + 1] = words[i]
  }
  packed.subarray(0, refs.length).sort()
  for (let start = 0, i = 0; i < refs.length; i++) {
    refs[i] = halves[2 * i]
    if (i + 1 < refs.length && halves[2 * i + 3] === halves[2 * i + 1]) continue
    if (i > start) pieces.push({ refs: refs.subarray(start, i + 1), depthBytes: depthBytes + WORD_BYTES })
    start = i + 1
  }
}

/** Returns the weight of what it has compared. */
function sortByComparing(records: Records, refs: Int32Array): number {
  let weight = 0
  for (let i = 1; i < refs.length; i++) {
    const ref = refs[i]
    let at = i
    for (; at > 0 && records.byKey(refs[at - 1], ref) > 0; at--) refs[at] = refs[at - 1]
    refs[at] = ref
    weight += (1 + i - at) * weightOf(records, ref)
  }
  return weight
}
