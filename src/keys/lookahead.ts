import type { KeyIndex } from './key-index.js'

/** As many keys as the processor's caches keep until they are looked up. */
export const LOOKAHEAD_KEYS = 1024
/** A smaller index is in those caches anyway. */
const LEAST_INDEX_KEYS = 20_000

/** Gathers the hashes of keys that are about to be looked up, and has the index prefetch them together. */
export class Lookahead {
  private readonly hashes = new Int32Array(LOOKAHEAD_KEYS)
  private count = 0

  constructor(private readonly index: KeyIndex) {}

  get pays(): boolean {
    return this.index.size >= LEAST_INDEX_KEYS
  }

  expect(hash: number): void {
    this.hashes[this.count++] = hash
    if (this.count === LOOKAHEAD_KEYS) this.fetch()
  }

  fetch(): void {
    this.index.prefetch(this.hashes, this.count)
    this.count = 0
  }
}
