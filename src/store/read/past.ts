import { Entry } from '../../format/entry.js'
import { KeyIndex } from '../../keys/key-index.js'
import type { Key } from '../../keys/key.js'
import { Orders } from '../../keys/orders.js'
import { NO_REF, type Records, type Ref, VALUE } from '../../keys/records.js'
import type { Log } from '../../log/log.js'

const SMALL_PAGE_SLOTS = 256
const scratch = new Entry()

/** What has changed since a view was opened: for each such key, its value then, or a ghost if it had none. */
export class Past {
  /** Made at the first change, since most views see none. */
  changes: { index: KeyIndex; orders: Orders } | undefined = undefined

  find(key: Key): Ref {
    return this.changes ? this.changes.index.find(key) : NO_REF
  }

  /** Returns the new record if it holds a value. */
  remember(key: Key, records: Records, ref: Ref): Ref {
    if (!this.changes) {
      const index = new KeyIndex(SMALL_PAGE_SLOTS)
      this.changes = { index, orders: new Orders(index.records) }
    }
    const { index, orders } = this.changes
    if (index.find(key) !== NO_REF) return NO_REF
    const saved = index.add(key)
    if (records.state(ref) !== VALUE) return NO_REF
    index.records.place(saved, records.load(ref, scratch))
    orders.added(saved)
    return saved
  }
}

/**
 * The open views, oldest first. The views that need an old version are always neighbours; the newest of them has its
 * record marked, and answers for the pin, so that each version is counted once.
 */
export class OpenViews {
  readonly pasts: Past[] = []

  constructor(private readonly log: Log) {}

  open(): Past {
    const past = new Past()
    this.pasts.push(past)
    return past
  }

  /** Call before a record changes. */
  remember(key: Key, records: Records, ref: Ref): void {
    for (const past of this.pasts) {
      const saved = past.remember(key, records, ref)
      if (saved !== NO_REF && past === this.pasts.at(-1)) this.pin(past.changes!.index.records, saved, 1)
    }
  }

  close(past: Past, key: Key): void {
    const position = this.pasts.indexOf(past)
    this.pasts.splice(position, 1)
    if (!past.changes) return
    const { records } = past.changes.index
    const older = position > 0 ? this.pasts[position - 1].changes?.index : undefined
    for (let ref = records.next(NO_REF); ref !== NO_REF; ref = records.next(ref)) {
      if (!records.isMarked(ref)) continue
      const heir = older?.find(records.loadKey(ref, key)) ?? NO_REF
      if (heir !== NO_REF && older!.records.version(heir) === records.version(ref)) older!.records.setMarked(heir, true)
      else this.pin(records, ref, -1)
    }
  }

  private pin(records: Records, ref: Ref, sign: 1 | -1): void {
    records.setMarked(ref, sign > 0)
    const segment = this.log.segments.get(records.segment(ref))
    if (segment) segment.pinnedBytes = Math.max(0, segment.pinnedBytes + sign * records.liveBytes(ref))
  }
}
