// A run file's Bloom filter. All of a key's bits lie in one line of 64 bytes, so a test costs one cache miss.
import { mix } from './checksum.js'

const BITS_PER_KEY = 10
const PROBES = 6
const LINE_BYTES = 64

export const filterBytesFor = (keys: number): number =>
  Math.max(1, Math.ceil((keys * BITS_PER_KEY) / 8 / LINE_BYTES)) * LINE_BYTES

export function addToFilter(filter: Uint8Array, hash: number): void {
  const line = lineOf(filter, hash)
  for (let probe = 0, bits = mix(hash, 1); probe < PROBES; probe++, bits = nextBits(bits)) {
    filter[line + (bits >>> 26)] |= 1 << ((bits >>> 23) & 7)
  }
}

/** False only for a key that was never added; true for about one other key in a hundred. */
export function filterMayHold(filter: Uint8Array, hash: number): boolean {
  const line = lineOf(filter, hash)
  for (let probe = 0, bits = mix(hash, 1); probe < PROBES; probe++, bits = nextBits(bits)) {
    if ((filter[line + (bits >>> 26)] & (1 << ((bits >>> 23) & 7))) === 0) return false
  }
  return true
}

const lineOf = (filter: Uint8Array, hash: number): number => ((hash >>> 1) % (filter.length >> 6)) << 6
const nextBits = (bits: number): number => Math.imul(bits, 0x9e3779b9)
