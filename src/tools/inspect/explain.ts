import { RESERVE_SLOTS } from '../../log/space.js'
import { counted, formatShare, formatSize } from '../../terminal/units.js'
import type { Overview } from './overview.js'
import { cleaningOf, segmentsOverGoal, usagesOf } from './plans.js'
import { sumOf } from './rows.js'
import { tableLabel } from './table-label.js'

/** A part of the store is worth a sentence from this share of its size. */
const NOTABLE_SHARE = 0.1

/** One sentence: why the store is as big as it is, and what would shrink it. */
export function explain(overview: Overview): string {
  const { space, settings, segmentSize, shards } = overview
  const { liveBytes, deadBytes, pinnedBytes, freeBytes, otherBytes, diskBytes } = space
  const part = (bytes: number): string => `${formatSize(bytes)} of the ${formatSize(diskBytes)}`
  const isNotable = (bytes: number): boolean => bytes >= NOTABLE_SHARE * diskBytes
  const { freedBytes } = cleaningOf(overview)
  const clean = `"segstore clean" would give back an estimated ${formatSize(freedBytes)}`

  if (!overview.checkpoint) {
    return 'Both checkpoints are lost, so the store cannot be opened or cleaned; "segstore repair" makes a new, compact one of it.'
  }
  if (overview.segments.some(({ state }) => state === 'damaged')) {
    return 'Damaged segments cannot be cleaned, and may hide keys from these figures; "segstore repair" makes a new, compact store of all that can be read.'
  }
  if (space.archivedBytes > diskBytes && !isNotable(freedBytes)) {
    const here = `${formatSize(liveBytes)} of live data and the keys of the rest stay here`
    return `Most of the store, ${formatSize(space.archivedBytes)}, is in its archive, and ${here}; "segstore archive" can push more.`
  }
  // The keys of archived segments are kept in files of their own.
  if (
    space.archivedBytes === 0 &&
    isNotable(otherBytes) &&
    otherBytes > Math.max(segmentSize, deadBytes + pinnedBytes)
  ) {
    return `Files that hold none of the store's data take ${part(otherBytes)}; look for logs and strays in its directory.`
  }
  if (settings.appendOnly && isNotable(deadBytes)) {
    return `The store is append-only, so it keeps old versions, which take ${part(deadBytes)}; once "segstore config" has lifted that, ${clean}.`
  }
  const { keptBytes } = overview.history
  if (isNotable(keptBytes) && keptBytes > freedBytes && 2 * keptBytes > pinnedBytes) {
    return `History keeps old versions, which take ${part(keptBytes)}; shorten it with "segstore config --history", or let the readers of changes catch up.`
  }
  if (isNotable(pinnedBytes) && pinnedBytes > freedBytes) {
    return `Open snapshots, iterators or readers pin old versions, which take ${part(pinnedBytes)}; close them, and the cleaner can give that back.`
  }
  if (isNotable(freedBytes) && !settings.appendOnly) {
    if (!isNotable(deadBytes)) return `Free slots, kept for the next writes, take ${part(freeBytes)}; ${clean}.`
    const dead = isMostlyPadding(overview) ? 'Headers and padding of small commits' : 'Old versions'
    const garbage =
      freedBytes > deadBytes
        ? `${dead}, with free slots, take ${part(deadBytes + freeBytes)}`
        : `${dead} take ${part(deadBytes)}`
    return `${garbage}, ${whyGarbageStays(overview)}; ${clean}.`
  }
  if (freeBytes > liveBytes && freeBytes > deadBytes) {
    const floor = `${shards === 1 ? 'it keeps' : `each of its ${shards} shards keeps`} ${counted(RESERVE_SLOTS, 'slot')} of ${formatSize(segmentSize)} in reserve besides those being written`
    return `The store holds ${liveBytes === 0 ? 'nothing' : `only ${formatSize(liveBytes)}`}, but ${floor}; only a copy with smaller segments or fewer shards would be smaller.`
  }
  if (deadBytes > liveBytes) {
    return `Dead data takes ${part(deadBytes)}, in segments that cannot be freed now; "segstore copy" would make a compact store.`
  }
  const index = isNotable(space.indexBytes) ? `, and the index of its keys ${formatSize(space.indexBytes)}` : ''
  return `Live data takes ${part(liveBytes)}${largestTable(overview)}${index}; only deleting or compressing some of it would shrink the store much.`
}

function isMostlyPadding({ segments }: Overview): boolean {
  return sumOf(segments, ({ liveEntries }) => liveEntries) > 0.95 * sumOf(segments, ({ entries }) => entries)
}

function whyGarbageStays(overview: Overview): string {
  const { settings, owner } = overview
  if (segmentsOverGoal(usagesOf(overview)) > 0) {
    return owner ? 'which the cleaner has not caught up with' : 'and no cleaner is running'
  }
  if (settings.maxBytes !== null) return `which the cap of ${formatSize(settings.maxBytes)} leaves room for`
  return `which maxGarbage ${settings.maxGarbage} allows`
}

function largestTable({ tables }: Overview): string {
  const [largest, second] = tables
  if (!second?.liveBytes) return ''
  const share = largest.liveBytes / sumOf(tables, ({ liveBytes }) => liveBytes)
  return `, ${formatShare(share)} of it in the table ${tableLabel(largest.name)}`
}
