// Sorts records by key, in steps: a radix sort from the first byte, down to pieces that the engine sorts natively.
import type { Steps } from '../../io/turns.js'
import type { Records } from './records.js'

export const STEP_REFS = 2048
/** Fewer than this are sorted by comparing. */
const LEAST_PACKED_REFS = 24

/** Refs whose keys agree in their first `depthBytes`. */
interface Piece {
  refs: Int32Array
  depthBytes: number
}

export function* sortRefs(records: Records, all: Int32Array): Steps<void> {
  const pieces: Piece[] = [{ refs: all, depthBytes: 0 }]
  let refsInStep = 0
  for (let piece = pieces.pop(); piece; piece = pieces.pop()) {
    if (piece.refs.length > STEP_REFS) yield* splitByByte(records, piece, pieces)
    else sortByWord(records, piece, pieces)
    if ((refsInStep += piece.refs.length) < STEP_REFS) continue
    refsInStep = 0
    yield
  }
}

function* inSteps(count: number, work: (from: number, to: number) => void): Steps<void> {
  for (let from = 0; from < count; from += 4 * STEP_REFS) {
    work(from, Math.min(count, from + 4 * STEP_REFS))
    yield
  }
}

/** Groups the refs by the first byte in which their keys differ. Keys that have ended by then are equal, and go first. */
function* splitByByte(records: Records, { refs, depthBytes }: Piece, pieces: Piece[]): Steps<void> {
  const [first, firstStart] = [records.keySource(refs[0]), records.keyStart(refs[0])]
  let sharedBytes = records.keyBytes(refs[0])
  yield* inSteps(refs.length, (from, to) => {
    for (let i = from; i < to && sharedBytes > depthBytes; i++) {
      const source = records.keySource(refs[i])
      const start = records.keyStart(refs[i])
      const most = Math.min(sharedBytes, records.keyBytes(refs[i]))
      let at = depthBytes
      while (at < most && source[start + at] === first[firstStart + at]) at++
      sharedBytes = at
    }
  })

  const digits = new Uint16Array(refs.length)
  const starts = new Int32Array(258)
  yield* inSteps(refs.length, (from, to) => {
    for (let i = from; i < to; i++) {
      const hasByte = sharedBytes < records.keyBytes(refs[i])
      digits[i] = hasByte ? 1 + records.keySource(refs[i])[records.keyStart(refs[i]) + sharedBytes] : 0
      starts[digits[i] + 1]++
    }
  })
  for (let digit = 0; digit < 257; digit++) {
    starts[digit + 1] += starts[digit]
    if (digit === 0 || starts[digit + 1] - starts[digit] < 2) continue
    pieces.push({ refs: refs.subarray(starts[digit], starts[digit + 1]), depthBytes: sharedBytes + 1 })
  }
  const unsorted = refs.slice()
  yield* inSteps(refs.length, (from, to) => {
    for (let i = from; i < to; i++) refs[starts[digits[i]]++] = unsorted[i]
  })
}

// Four bytes of key above the ref make one 64-bit number.
const packed = new BigUint64Array(STEP_REFS)
const halves = new Uint32Array(packed.buffer)

function sortByWord(records: Records, { refs, depthBytes }: Piece, pieces: Piece[]): void {
  if (refs.length < LEAST_PACKED_REFS) return sortByComparing(records, refs)
  const wordAt = depthBytes & ~3
  let haveAllEnded = true
  for (let i = 0; i < refs.length; i++) {
    const hasWord = wordAt < records.keyBytes(refs[i])
    halves[2 * i] = refs[i]
    halves[2 * i + 1] = hasWord ? records.keySource(refs[i]).readUInt32BE(records.keyStart(refs[i]) + wordAt) : 0
    if (hasWord) haveAllEnded = false
  }
  if (haveAllEnded) return void refs.sort(records.byKey)
  packed.subarray(0, refs.length).sort()
  for (let start = 0, i = 0; i < refs.length; i++) {
    refs[i] = halves[2 * i]
    if (i + 1 < refs.length && halves[2 * i + 3] === halves[2 * i + 1]) continue
    if (i > start) pieces.push({ refs: refs.subarray(start, i + 1), depthBytes: wordAt + 4 })
    start = i + 1
  }
}

function sortByComparing(records: Records, refs: Int32Array): void {
  for (let i = 1; i < refs.length; i++) {
    const ref = refs[i]
    let at = i
    for (; at > 0 && records.byKey(refs[at - 1], ref) > 0; at--) refs[at] = refs[at - 1]
    refs[at] = ref
  }
}
