import type { Key } from '../key.js'
import { NO_REF, Records, type Ref } from './records.js'

/** As many as stay in the processor's cache until they are used. */
export const PREFETCH_KEYS = 128

const PAGE_SLOTS = 4096
const SLOT_MASK = PAGE_SLOTS - 1
const MAX_LOAD = 0.85
const POSITION_BITS = 21

/** A table of (hash, ref) pairs, probed linearly. It serves the positions that share its first `depth` bits. */
interface Page {
  readonly slots: Int32Array
  count: number
  depth: number
}

/**
 * Key to record, by extendible hashing: growing splits one small page, so it never holds the event loop, and no
 * table is ever thrown away.
 */
export class RecordTable {
  readonly records = new Records()
  private pages = 0
  private directory: Page[]
  private depth = 0

  constructor() {
    this.directory = [this.newPage(0)]
  }

  get bytes(): number {
    return this.records.bytes + this.pages * PAGE_SLOTS * 8
  }

  find(key: Key): Ref {
    const { slots } = this.pageOf(key.hash)
    return slots[2 * this.slotOf(key, slots) + 1]
  }

  /** As the records' own `prefetch`, for the slots and then the records that finding these keys will need. */
  prefetch(hashes: Int32Array): void {
    let sum = 0
    for (let i = 0; i < hashes.length; i++) sum ^= this.pageOf(hashes[i]).slots[2 * (hashes[i] & SLOT_MASK)]
    for (let i = 0; i < hashes.length; i++) {
      const { slots } = this.pageOf(hashes[i])
      let slot = hashes[i] & SLOT_MASK
      while (slots[2 * slot + 1] !== NO_REF && slots[2 * slot] !== hashes[i]) slot = (slot + 1) & SLOT_MASK
      prefetchedRefs[i] = slots[2 * slot + 1]
    }
    this.records.touched = sum
    this.records.prefetch(prefetchedRefs, 0, hashes.length)
  }

  /** A new record for the key, which takes the place of any other that it has. */
  add(key: Key): Ref {
    const page = this.pageOf(key.hash)
    const { slots } = page
    const slot = this.slotOf(key, slots)
    if (slots[2 * slot + 1] === NO_REF) page.count++
    const ref = this.records.allocate(key)
    slots[2 * slot] = key.hash
    slots[2 * slot + 1] = ref
    while (this.pageOf(key.hash).count >= PAGE_SLOTS * MAX_LOAD) this.split(key.hash)
    return ref
  }

  /** The slot that holds the key, or the empty one that would. */
  private slotOf(key: Key, slots: Int32Array): number {
    const { hash } = key
    for (let slot = hash & SLOT_MASK; ; slot = (slot + 1) & SLOT_MASK) {
      const ref = slots[2 * slot + 1]
      if (ref === NO_REF || (slots[2 * slot] === hash && this.records.matches(ref, key))) return slot
    }
  }

  private pageOf(hash: number): Page {
    return this.directory[positionOf(hash) >> (POSITION_BITS - this.depth)]
  }

  private insert(hash: number, ref: Ref): void {
    const page = this.pageOf(hash)
    let slot = hash & SLOT_MASK
    while (page.slots[2 * slot + 1] !== NO_REF) slot = (slot + 1) & SLOT_MASK
    page.slots[2 * slot] = hash
    page.slots[2 * slot + 1] = ref
    page.count++
  }

  private split(hash: number): void {
    const page = this.pageOf(hash)
    if (page.depth === this.depth) {
      const halves = this.directory
      this.directory = Array.from({ length: 2 * halves.length }, (_, i) => halves[i >> 1])
      this.depth++
    }
    page.depth++
    const span = 1 << (this.depth - page.depth)
    const upperStart = ((positionOf(hash) >> (POSITION_BITS - page.depth)) | 1) * span
    this.directory.fill(this.newPage(page.depth), upperStart, upperStart + span)

    const pairs = splitScratch
    pairs.set(page.slots)
    page.slots.fill(0)
    page.count = 0
    for (let i = 0; i < 2 * PAGE_SLOTS; i += 2) if (pairs[i + 1] !== NO_REF) this.insert(pairs[i], pairs[i + 1])
  }

  private newPage(depth: number): Page {
    this.pages++
    return { slots: new Int32Array(2 * PAGE_SLOTS), count: 0, depth }
  }
}

const prefetchedRefs = new Int32Array(PREFETCH_KEYS)
const splitScratch = new Int32Array(2 * PAGE_SLOTS)

/** Uneven on purpose: pages then fill at rates of 1 to 2 and split at different times, so memory per key is steady. */
function positionOf(hash: number): number {
  const high = hash >>> 12
  return high + (((high >> 5) * (high >> 5)) >> 11)
}
