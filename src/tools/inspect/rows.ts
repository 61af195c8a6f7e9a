// Small tools for the rows of a usage table.
import type { SegmentInfo, SegmentState } from '../../format/usage.js'

export const holdsSegment = ({ state }: { state: SegmentState }): boolean => state !== 'clean' && state !== 'retired'

export function sumOf<T>(items: readonly T[], amount: (item: T) => number): number {
  return items.reduce((sum, item) => sum + amount(item), 0)
}

export function groupBy<T, Key>(items: readonly T[], keyOf: (item: T) => Key): Map<Key, T[]> {
  const groups = new Map<Key, T[]>()
  for (const item of items) {
    const key = keyOf(item)
    if (!groups.get(key)?.push(item)) groups.set(key, [item])
  }
  return groups
}

/** As the segments lie on disk, and then the archive. */
export function inDiskOrder(segments: readonly SegmentInfo[]): SegmentInfo[] {
  return segments.toSorted(
    (a, b) => Number(a.slot < 0) - Number(b.slot < 0) || a.shard - b.shard || a.slot - b.slot || a.id - b.id,
  )
}
