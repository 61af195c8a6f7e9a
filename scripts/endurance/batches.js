// Batch n follows from n alone, and sets the key 'last' to n. So any process can tell what the store should hold.
import assert from 'node:assert/strict'
import { constants, openSync, readSync, writeSync } from 'node:fs'

/** Each batch may change one key of each lane, so the keys of the small lanes are hot. About 4 MiB is live. */
const LANE_SIZES = [8, 32, 128, 512, 2048]
const MAX_VALUE_BYTES = 4000
const SKIP = 'skip'

export const KEYS = LANE_SIZES.flatMap((size) => Array.from({ length: size }, (_, index) => `${size}/${index}`))

function hash(n, laneSize) {
  const mixed = Math.imul(n ^ (laneSize << 19), 0x9e3779b1)
  return Math.imul(mixed ^ (mixed >>> 15), 0x85ebca77) >>> 8
}

/** The value that batch n puts in a lane; undefined for a delete. */
function changeOf(n, laneSize) {
  const draw = hash(n, laneSize)
  if (draw % 8 < 3) return SKIP
  return draw % 8 === 3 ? undefined : ''.padEnd((draw >> 3) % MAX_VALUE_BYTES, `${n}/${laneSize};`)
}

export function batch(n) {
  const changes = LANE_SIZES.flatMap((size) => {
    const [key, value] = [`${size}/${n % size}`, changeOf(n, size)]
    if (value === SKIP) return []
    return value === undefined ? { type: 'delete', key } : { type: 'put', key, value }
  })
  return [...changes, { type: 'put', key: 'last', value: `${n}` }]
}

export function valueAfter(last, key) {
  const [size, index] = key.split('/').map(Number)
  for (let n = last - ((last - index + size) % size); n > 0; n -= size) {
    const value = changeOf(n, size)
    if (value !== SKIP) return value
  }
  return undefined
}

export const lastBatch = (store) => Number(store.getSync('last') ?? 0)

/** Checks that one iterator sees exactly the state after some batch. */
export async function checkEverything(store) {
  const seen = new Map()
  for await (const [key, value] of store.entries()) seen.set(`${key}`, `${value}`)
  const last = Number(seen.get('last') ?? 0)
  for (const key of KEYS) assert.ok(seen.get(key) === valueAfter(last, key), `${key} is wrong after batch ${last}`)
}

/** The number of the last batch that was acknowledged, kept in a file beside the store so that it outlives a kill. */
export function receiptFor(directory) {
  const descriptor = openSync(`${directory}.receipt`, constants.O_RDWR | constants.O_CREAT)
  const read = () => {
    const bytes = Buffer.alloc(8)
    readSync(descriptor, bytes, 0, 8, 0)
    return bytes.readDoubleLE()
  }
  return {
    write: (n) => writeSync(descriptor, new Float64Array([n]), 0, 8, 0),
    // The lower of two reads, in case a write tears one.
    read: () => Math.min(read(), read()),
  }
}

/** Says whether standard input is still open, so that a process ends with the one that started it. */
export function whileInputLasts() {
  let isOpen = true
  process.stdin.on('end', () => (isOpen = false)).resume()
  return () => isOpen
}
