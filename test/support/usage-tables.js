import { inDiskOrder } from '#src/tools/inspect/rows.js'
import { evenShardStarts } from '#src/format/store-state.js'
import { shardFacts } from '#src/tools/inspect/shards.js'
import { spaceOf } from '#src/tools/inspect/space.js'

const CLEAN = { id: 0, state: 'clean', stream: 0, writtenBytes: 0, liveBytes: 0, liveEntries: 0, entries: 0, age: 0 }

/** A made-up usage table: young streams are mostly dead, old ones mostly live, and no two rows are alike. */
export function usageTable(random, count, { shards = 1, segmentSize = 2 ** 20 } = {}) {
  return Array.from({ length: count }, (_, index) => {
    const row = { shard: index % shards, slot: Math.floor(index / shards), pinnedBytes: 0, moves: 0 }
    if (index > shards && random.chance(0.04)) return { ...row, ...CLEAN }
    const stream = random.below(6)
    const state = index < shards ? 'active' : 'dirty'
    const writtenBytes = state === 'active' ? segmentSize / 2 : segmentSize - random.below(segmentSize / 16)
    const liveShare = random.next() ** (1.5 / (1 + stream * stream))
    const entries = 1 + random.below(segmentSize / 64)
    return {
      ...row,
      id: 1 + index + count * random.below(50),
      state,
      stream,
      writtenBytes,
      liveBytes: Math.floor(writtenBytes * liveShare),
      liveEntries: Math.ceil(entries * liveShare),
      entries,
      age: Math.floor(count * segmentSize * (0.02 + random.next()) * 2 ** (stream - 3) * (1.1 - liveShare)),
      moves: random.below(stream + 1),
    }
  })
}

/** What the looking commands would know of a store with this usage table. */
export function overviewOf(segments, { segmentSize = 2 ** 20, otherBytes = 20_480, ...changes } = {}) {
  const diskBytes = segments.filter(({ slot }) => slot >= 0).length * segmentSize + otherBytes
  const shards = new Set(segments.map(({ shard }) => shard)).size
  const space = spaceOf(segments, segmentSize, diskBytes)
  return {
    directory: '/srv/store',
    shards,
    layout: shardFacts('/srv/store', { geometry: { shardStarts: evenShardStarts(shards) } }, segments),
    segmentSize,
    source: 'checkpoint',
    owner: null,
    daemonPid: null,
    checkpoint: { generation: 1, commit: 1, timeMs: 0, closed: true },
    settings: { maxBytes: null, maxGarbage: 0.25, appendOnly: false, archive: null },
    segments: inDiskOrder(segments),
    tables: [{ name: '', keys: 1000, liveBytes: space.liveBytes }],
    space,
    history: { segments: 0, keptBytes: 0, afterCommit: 0, afterMs: null },
    keys: 1000,
    commit: 1,
    counters: { userBytesWritten: 4, diskBytesWritten: 5, movedBytes: 0, segmentsCleaned: 0 },
    problems: [],
    ...changes,
  }
}
