import { hash } from 'node:crypto'
import type { TableName } from '../../store/engine.js'

/** A slot has three words of a key's digest, and then its line. Line 0 marks a free slot. */
const SLOT_WORDS = 4
const LINE = 3
const MAX_LINE = 2 ** 32 - 1
const FIRST_SLOTS = 16
const MOST_LOAD = 0.75
/** Each part grows by itself, so that no growth needs twice the memory. */
const PARTS = 256

/**
 * The line in which each key first came. A Map holds at most 2^24 keys, and those on the heap. This keeps 104 bits of
 * each key's SHA-256 in hash tables, at 21 to 43 bytes a key.
 */
export class SeenKeys {
  private readonly parts = Array.from({ length: PARTS }, () => ({
    slots: new Uint32Array(FIRST_SLOTS * SLOT_WORDS),
    keys: 0,
  }))

  /** Gives the key's earlier line, if it has one. */
  add(table: TableName, key: Uint8Array, line: number): number | undefined {
    const digest = hash('sha256', Buffer.concat([Buffer.from(JSON.stringify(table)), key]), 'buffer')
    const entry = [digest.readUInt32LE(0), digest.readUInt32LE(4), digest.readUInt32LE(8), Math.min(line, MAX_LINE)]
    const part = this.parts[digest[12]]
    const earlier = place(part.slots, entry)
    if (earlier === undefined && ++part.keys * SLOT_WORDS > part.slots.length * MOST_LOAD)
      part.slots = grown(part.slots)
    return earlier
  }
}

/** Puts the entry in a free slot, or gives the line of the one with its digest. */
function place(slots: Uint32Array, entry: ArrayLike<number>): number | undefined {
  for (let at = (entry[0] * SLOT_WORDS) % slots.length; ; at = (at + SLOT_WORDS) % slots.length) {
    if (slots[at + LINE] === 0) return void slots.set(entry, at)
    if (slots[at] === entry[0] && slots[at + 1] === entry[1] && slots[at + 2] === entry[2]) return slots[at + LINE]
  }
}

function grown(slots: Uint32Array): Uint32Array<ArrayBuffer> {
  const larger = new Uint32Array(slots.length * 2)
  for (let at = 0; at < slots.length; at += SLOT_WORDS) {
    if (slots[at + LINE] !== 0) place(larger, slots.subarray(at, at + SLOT_WORDS))
  }
  return larger
}
