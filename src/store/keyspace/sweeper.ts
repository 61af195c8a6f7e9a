import type { Entry } from '../../format/entry.js'
import { MiB } from '../../format/limits.js'
import type { Steps } from '../../io/turns.js'
import { asExpiringEntry, EXPIRY_TABLE_ID, expiriesAfter, expiriesUpTo } from '../../keys/expiry-order.js'
import type { Span } from '../../keys/span.js'
import { type Clear, spanOf } from './catalog.js'
import { INTERNAL_TABLE_PREFIX } from '../read/reader.js'
import type { Keyspace } from './keyspace.js'

export const STEP_ENTRIES = 256
const BRIEF_STEPS = 24
/** Views need a copy of what is swept, and one call or one moment may end any number of keys. Past this, it waits. */
const MOST_HISTORY_BYTES = 256 * MiB

/**
 * Marks as dead, a few at a time, the entries that no commit names: those that a clear has hidden, and those that have
 * expired. Reads never wait for it, and after a crash it simply does the work again.
 */
export class Sweeper {
  /** The keys of range markers whose work is done. They may die once that is in the log. */
  readonly spentMarkerKeys: Buffer[] = []
  /** The clear at hand. The choice is made again when another range has been cleared. */
  private clearing: { clear: Clear; ranges: number } | undefined
  /** What is left of the clears that have been begun. */
  private readonly rests = new WeakMap<Clear, Span>()
  private expiring: { rest: Span; upToMs: number; isLookingAhead: boolean } | undefined
  private sweptSteps: unknown
  /** Set while every clear waits for a view. That stays so until the oldest view closes, or a range is cleared. */
  private stuckAt: { oldestVersion: number; ranges: number } | undefined

  constructor(private readonly keyspace: Keyspace) {}

  get hasWork(): boolean {
    const { nextExpiryMs, expiry } = this.keyspace
    if (this.waitsForViews) return false
    return this.mayClear || this.expiring !== undefined || (nextExpiryMs < Infinity && nextExpiryMs <= expiry.nowMs())
  }

  /** Returns false if there was nothing to do. */
  sweepSome(): boolean {
    if (this.waitsForViews || !(this.clearSome() || this.expireSome())) return false
    if (!this.clearing && !this.expiring) this.keyspace.index.upkeep.afterSweep()
    return true
  }

  *sweepAll(): Steps<void> {
    while (this.sweepSome()) yield
  }

  /** Does a few milliseconds of the work, which is all of it unless very many keys have gone at once. */
  sweepBriefly(): void {
    for (let steps = 0; steps < BRIEF_STEPS && this.sweepSome(); steps++);
  }

  /** Brings the counts of keys up to date, however long that takes. */
  sweepForCount(): void {
    const { catalog } = this.keyspace
    while (!this.waitsForViews && ((catalog.hasUnsweptRanges && this.clearSome()) || this.expireSome()));
    this.sweepBriefly()
  }

  get waitsForViews(): boolean {
    return this.keyspace.history.memoryBytes > MOST_HISTORY_BYTES
  }

  private get mayClear(): boolean {
    const { catalog, history } = this.keyspace
    const isStuck =
      this.stuckAt?.oldestVersion === history.oldestVersion && this.stuckAt.ranges === catalog.rangesCleared
    return catalog.clears.size > 0 && !isStuck
  }

  private clearSome(): boolean {
    const { index, catalog } = this.keyspace
    if (!this.mayClear) return false
    const ranges = catalog.rangesCleared
    const clear = this.clearing?.ranges === ranges ? this.clearing.clear : this.nextClear()
    this.clearing = clear && { clear, ranges }
    if (!clear) return false
    const span = this.rests.get(clear) ?? spanOf(clear)
    const pick = (entry: Entry): Entry | undefined => (entry.version < clear.version ? entry.copy() : undefined)
    const { rows, rest } = index.scan(clear.tableId, span, 0, STEP_ENTRIES, pick)
    for (const entry of rows) this.keyspace.kill(entry)
    if (rest) this.rests.set(clear, rest)
    else this.endClear(clear)
    return true
  }

  private endClear(clear: Clear): void {
    this.clearing = undefined
    for (const { range } of this.keyspace.catalog.endClear(clear)) if (range) this.spentMarkerKeys.push(range.markerKey)
  }

  /**
   * A whole table waits until the views that can still read it have closed, or they would need a copy of all its
   * records. A range does not, since its table's count of keys is wrong until it has been swept. Its caller waits for
   * that, so ranges go first.
   */
  private nextClear(): Clear | undefined {
    const { catalog, history } = this.keyspace
    for (const clears of catalog.clears.values()) {
      const clear = catalog.hasUnsweptRanges
        ? clears.find(({ range }) => range)
        : clears.findLast(({ version }) => version <= history.oldestVersion)
      if (clear) return clear
    }
    this.stuckAt = { oldestVersion: history.oldestVersion, ranges: catalog.rangesCleared }
    return undefined
  }

  private expireSome(): boolean {
    const { keyspace } = this
    const { expiry, index } = keyspace
    if (!this.expiring && keyspace.nextExpiryMs === Infinity) return false
    const nowMs = expiry.nowMs()
    if (!this.expiring) {
      // After the clock has been set back, entries ahead of it may have expired too.
      const upToMs = Math.max(nowMs, expiry.steps === this.sweptSteps ? 0 : (expiry.steps[0]?.timeMs ?? 0))
      if (keyspace.nextExpiryMs > upToMs) return false
      this.sweptSteps = expiry.steps
      this.expiring = { rest: expiriesUpTo(upToMs), upToMs: nowMs, isLookingAhead: false }
      keyspace.nextExpiryMs = Infinity
    }
    const { upToMs, isLookingAhead } = this.expiring
    const copy = (record: Entry): Entry => asExpiringEntry(record).copy()
    const { rows, rest } = index.scan(EXPIRY_TABLE_ID, this.expiring.rest, 0, isLookingAhead ? 1 : STEP_ENTRIES, copy)
    for (const entry of rows) {
      if (isLookingAhead || !expiry.hasExpired(entry, nowMs)) {
        keyspace.nextExpiryMs = Math.min(keyspace.nextExpiryMs, entry.expiresAtMs)
      } else if (keyspace.liveness.isLive(entry.segment, entry.ordinal)) {
        keyspace.expire(entry)
        if (!keyspace.catalog.owning(entry.table)?.name.startsWith(INTERNAL_TABLE_PREFIX))
          keyspace.log.activity.counts.expiries++
      }
    }
    if (isLookingAhead) this.expiring = rest && rows.length === 0 ? { rest, upToMs, isLookingAhead } : undefined
    else this.expiring = { rest: rest ?? expiriesAfter(upToMs), upToMs, isLookingAhead: !rest }
    return true
  }
}
