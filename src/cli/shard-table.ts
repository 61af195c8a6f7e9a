import { escapeText } from '../terminal/escape.js'
import { table } from '../terminal/table.js'
import { formatShare, formatSize } from '../terminal/units.js'
import type { ShardFacts } from '../tools/inspect/shards.js'

const hex = (prefix: number): string => prefix.toString(16).padStart(4, '0')

function sizeOf({ sizeBytes, capacityBytes }: ShardFacts): string {
  if (sizeBytes === null) return 'missing'
  return capacityBytes === null ? formatSize(sizeBytes) : `${formatSize(sizeBytes)} of ${formatSize(capacityBytes)}`
}

const splitOf = ({ splitProgress, mixedBytes }: ShardFacts): string =>
  splitProgress === null ? '' : `${formatShare(splitProgress)}, ${formatSize(mixedBytes)} to go`

/** Each shard's range, place and progress. Nothing for a store that has one shard, in its own directory. */
export function shardTable(shards: ShardFacts[]): string[] {
  if (shards.length === 1 && !shards[0].isElsewhere) return []
  const isSplitting = shards.some(({ splitProgress }) => splitProgress !== null)
  return [
    ...table<ShardFacts>(
      [
        { title: 'shard', cell: ({ shard }) => `${shard}`, right: true },
        { title: 'hashes', cell: ({ first, last }) => `${hex(first)}-${hex(last)}` },
        { title: 'size', cell: sizeOf, right: true },
        { title: 'live', cell: ({ liveBytes }) => formatSize(liveBytes), right: true },
        ...(isSplitting ? [{ title: 'splitting', cell: splitOf }] : []),
        { title: 'place', cell: ({ path, isElsewhere }) => (isElsewhere ? escapeText(path) : 'here') },
      ],
      shards,
    ),
  ]
}
