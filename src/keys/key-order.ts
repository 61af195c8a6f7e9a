import type { Records, Ref } from './records.js'

const LEAF_REFS = 512
const BUILT_LEAF_REFS = 384
/** Runs shorter than this are sorted by comparing; longer ones, by four bytes at a time. */
const RADIX_RUN_REFS = 24

interface Leaf {
  readonly refs: Int32Array
  count: number
}

/** Records in the byte order of their keys: a row of sorted leaves, none empty. */
export class KeyOrder {
  private readonly leaves: Leaf[] = []
  // Where the last `seek` landed.
  private leafIndex = 0
  private refIndex = 0

  constructor(
    private readonly records: Records,
    refs: Int32Array,
  ) {
    this.sort(refs)
    for (let start = 0; start < refs.length; start += BUILT_LEAF_REFS) {
      this.leaves.push(leafOf(refs.subarray(start, start + BUILT_LEAF_REFS)))
    }
  }

  insert(ref: Ref): void {
    if (this.leaves.length === 0) return void this.leaves.push(leafOf(Int32Array.of(ref)))
    this.seekRecord(ref)
    const leaf = this.leaves[this.leafIndex]
    leaf.refs.copyWithin(this.refIndex + 1, this.refIndex, leaf.count++)
    leaf.refs[this.refIndex] = ref
    if (leaf.count < LEAF_REFS) return
    leaf.count = LEAF_REFS / 2
    this.leaves.splice(this.leafIndex + 1, 0, leafOf(leaf.refs.subarray(leaf.count)))
  }

  remove(ref: Ref): void {
    this.seekRecord(ref)
    const leaf = this.leaves[this.leafIndex]
    leaf.refs.copyWithin(this.refIndex, this.refIndex + 1, leaf.count--)
    const next = this.leaves.at(this.leafIndex + 1)
    if (leaf.count === 0) this.leaves.splice(this.leafIndex, 1)
    else if (next && leaf.count + next.count <= LEAF_REFS / 2) {
      leaf.refs.set(next.refs.subarray(0, next.count), leaf.count)
      leaf.count += next.count
      this.leaves.splice(this.leafIndex + 1, 1)
    }
  }

  /** Visits records from `bound` on, or from the end if there is none, until `visit` returns false. */
  walk(bound: Uint8Array | undefined, exclusive: boolean, reverse: boolean, visit: (ref: Ref) => boolean): void {
    const { leaves } = this
    if (leaves.length === 0) return
    if (bound) this.seek(bound, 0, bound.length, exclusive !== reverse)
    let leafIndex = bound ? this.leafIndex : reverse ? leaves.length - 1 : 0
    let at = bound ? this.refIndex : reverse ? leaves[leafIndex].count : 0
    if (reverse) {
      for (; leafIndex >= 0; at = leaves[--leafIndex]?.count) {
        while (at > 0) if (!visit(leaves[leafIndex].refs[--at])) return
      }
    } else {
      for (; leafIndex < leaves.length; leafIndex++, at = 0) {
        while (at < leaves[leafIndex].count) if (!visit(leaves[leafIndex].refs[at++])) return
      }
    }
  }

  /** Negative if the record's key sorts before these bytes. */
  compare(ref: Ref, source: Uint8Array, start: number, length: number): number {
    const ownSource = this.records.keySource(ref)
    const ownStart = this.records.keyStart(ref)
    const ownLength = this.records.keyBytes(ref)
    for (let i = 0, shared = Math.min(length, ownLength); i < shared; i++) {
      const difference = ownSource[ownStart + i] - source[start + i]
      if (difference !== 0) return difference
    }
    return ownLength - length
  }

  private seekRecord(ref: Ref): void {
    this.seek(this.records.keySource(ref), this.records.keyStart(ref), this.records.keyBytes(ref), false)
  }

  /** Lands on the first key at or after these bytes (only after, if `past`), or else beyond the last key. */
  private seek(source: Uint8Array, start: number, length: number, past: boolean): void {
    const least = past ? 1 : 0
    let low = 0
    for (let high = this.leaves.length - 1; low < high;) {
      const middle = (low + high) >> 1
      const { refs, count } = this.leaves[middle]
      if (this.compare(refs[count - 1], source, start, length) >= least) high = middle
      else low = middle + 1
    }
    this.leafIndex = low
    const { refs, count } = this.leaves[low]
    low = 0
    for (let high = count; low < high;) {
      const middle = (low + high) >> 1
      if (this.compare(refs[middle], source, start, length) >= least) high = middle
      else low = middle + 1
    }
    this.refIndex = low
  }

  private sort(all: Int32Array): void {
    const { records } = this
    const byKey = (a: Ref, b: Ref): number =>
      this.compare(a, records.keySource(b), records.keyStart(b), records.keyBytes(b))
    // Four bytes of key above the ref make one 64-bit number, which the engine sorts natively.
    const packed = new BigUint64Array(all.length)
    const halves = new Uint32Array(packed.buffer)
    const runs = [{ refs: all, depthBytes: 0 }]
    for (let run = runs.pop(); run; run = runs.pop()) {
      const { refs, depthBytes } = run
      if (refs.length < RADIX_RUN_REFS || refs.every((ref) => records.keyBytes(ref) <= depthBytes)) {
        refs.sort(byKey)
        continue
      }
      refs.forEach((ref, i) => {
        const inKey = depthBytes < records.keyBytes(ref)
        halves[2 * i] = ref
        halves[2 * i + 1] = inKey ? records.keySource(ref).readUInt32BE(records.keyStart(ref) + depthBytes) : 0
      })
      packed.subarray(0, refs.length).sort()
      for (let start = 0, i = 0; i < refs.length; i++) {
        refs[i] = halves[2 * i]
        if (i + 1 < refs.length && halves[2 * i + 3] === halves[2 * i + 1]) continue
        if (i > start) runs.push({ refs: refs.subarray(start, i + 1), depthBytes: depthBytes + 4 })
        start = i + 1
      }
    }
  }
}

function leafOf(sorted: Int32Array): Leaf {
  const refs = new Int32Array(LEAF_REFS)
  refs.set(sorted)
  return { refs, count: sorted.length }
}
