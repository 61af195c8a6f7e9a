import { encodeBits, encodeBitsKey } from '../../format/bits.js'
import { Entry } from '../../format/entry.js'
import { BITS_TABLE_ID, CATALOG_TABLE_ID } from '../../format/tables.js'
import { Key } from '../../keys/key.js'
import type { Keyspace } from '../keyspace/keyspace.js'
import type { Sweeper } from '../keyspace/sweeper.js'
import type { Committer } from '../write/committer.js'
import type { Draft } from '../write/draft.js'
import type { Placement } from '../write/placement.js'

/**
 * Writes the dead bits that the log lacks, all in one commit. From then on the log itself says what is dead, so no
 * tombstone is needed any more. A slot is freed only after a sync, so the bits are durable before a tombstone is gone.
 */
export class BitsSaver {
  private readonly key: Key

  constructor(
    private readonly keyspace: Keyspace,
    private readonly sweeper: Sweeper,
    private readonly committer: Committer,
    private readonly placement: Placement,
  ) {
    this.key = new Key(keyspace.log.geometry.hashSeed)
  }

  /** Returns false if there is no room. */
  save(): boolean {
    if (!this.commitBits()) return false
    // A range marker is to its range what a tombstone is to its key. Its own death is then one more bit to save.
    const { spentMarkerKeys } = this.sweeper
    const marker = new Entry()
    for (; spentMarkerKeys.length > 0; spentMarkerKeys.pop()) {
      this.key.set(CATALOG_TABLE_ID, spentMarkerKeys[spentMarkerKeys.length - 1])
      if (this.keyspace.index.get(this.key, marker)) this.keyspace.kill(marker)
    }
    return this.commitBits()
  }

  private commitBits(): boolean {
    const { liveness } = this.keyspace
    if (!this.committer.commit({ purpose: 'bits', fill: (draft) => this.fill(draft), mayPack: () => true }))
      return false
    liveness.unsaved.clear()
    liveness.unsavedReads.clear()
    liveness.retireTombstones()
    return true
  }

  private fill(draft: Draft): void {
    const { key, placement } = this
    const { liveness, log } = this.keyspace
    const segments = new Set([...liveness.unsaved, ...liveness.unsavedReads])
    if (segments.size === 0) return
    const version = draft.tick(0)
    const bytesPerShard = liveness.unsavedBytes / log.shards.length
    placement.measure()
    const streams = log.shards.map((shard) => placement.streamOfBits(shard, bytesPerShard))
    for (const segment of segments) {
      const [name, bits] = [encodeBitsKey(segment.id), encodeBits(liveness.bitsOf(segment))]
      key.set(BITS_TABLE_ID, name)
      const entry = draft.add(key, name, 0, 0, version).setValue(bits, 0, bits.length)
      entry.shard = segment.shard
      entry.stream = streams[segment.shard]
    }
  }
}
