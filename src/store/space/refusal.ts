import { SegstoreError } from '../../errors.js'
import { MiB } from '../../format/limits.js'
import type { Settings } from '../../format/store-state.js'
import type { StoreStats } from '../engine.js'
import type { UserPurpose } from '../write/write-queue.js'

const mebibytes = (bytes: number): string => `${(bytes / MiB).toFixed(1)} MiB`

/** The error for a write that does not fit, with the cause that the user can do most about. */
export function explainFull(
  purpose: UserPurpose,
  settings: Settings,
  stats: StoreStats,
  diskIsFull: boolean,
  mayClean: boolean,
): SegstoreError {
  const limit =
    diskIsFull || settings.maxBytes === null
      ? 'The disk is full'
      : `The store is at its maxBytes of ${mebibytes(settings.maxBytes)}`
  const enlarge = diskIsFull ? 'free space on the disk' : 'raise maxBytes'
  const explain = (cause: string, remedy: string): SegstoreError =>
    new SegstoreError(
      'SEGSTORE_FULL',
      `${limit}: ${cause}. Nothing of this write was stored. ${remedy}, or ${enlarge}.`,
    )

  if (settings.appendOnly) return explain('it is append-only, so nothing is cleaned', 'Lift appendOnly')
  if (stats.pinnedBytes > 0) {
    return explain(`open snapshots or iterators pin ${mebibytes(stats.pinnedBytes)} of old data`, 'Close them')
  }
  if (!mayClean && stats.deadBytes > stats.liveBytes / 16) {
    return explain(
      `${mebibytes(stats.deadBytes)} is dead, but no cleaner is attached`,
      'Start segstore-cleanerd, call clean()',
    )
  }
  if (purpose === 'delete')
    return explain('this many deletes do not fit in the room kept for them', 'Delete in smaller batches')
  return explain(`${mebibytes(stats.liveBytes)} is live, and the write does not fit beside it`, 'Delete some keys')
}
