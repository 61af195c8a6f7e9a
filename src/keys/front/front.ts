import type { Entry } from '../../format/entry.js'
import type { IsLive } from '../cursor.js'
import type { Key } from '../key.js'
import { Order } from './order.js'
import { RecordTable } from './record-table.js'
import { NO_REF, type Records, type Ref } from './records.js'

/** Memory for keeping one record in order: its place in a list that may be half empty, and room to sort that. */
const ORDER_BYTES_PER_RECORD = 10

/**
 * The records that no run has yet.
 *
 * - If the front has a record of a key, it is the key's latest: when that is dead, the key is absent.
 * - A dead record is never brought back to life. The key gets a new one, and the old one stays until the front goes.
 */
export class Front {
  readonly table = new RecordTable()
  readonly records: Records = this.table.records
  readonly orders = new Map<number, Order>()

  constructor(private readonly isLive: IsLive) {}

  get bytes(): number {
    return this.table.bytes + this.records.count * ORDER_BYTES_PER_RECORD
  }

  isLiveAt(ref: Ref): boolean {
    return this.isLive(this.records.segment(ref), this.records.ordinal(ref))
  }

  /** Returns whether that took the place of a live record, which is then loaded into `replaced`. */
  put(key: Key, entry: Entry, replaced: Entry): boolean {
    const ref = this.table.find(key)
    const isReplacing = ref !== NO_REF && this.isLiveAt(ref)
    if (isReplacing) this.records.load(ref, replaced)
    this.records.place(isReplacing ? ref : this.list(key, this.table.add(key)), entry)
    return isReplacing
  }

  /** For a record that only scans will ask for. */
  append(key: Key, entry: Entry): void {
    this.records.place(this.list(key, this.records.allocate(key)), entry)
  }

  private list({ table }: Key, ref: Ref): Ref {
    let order = this.orders.get(table)
    if (!order) this.orders.set(table, (order = new Order(table, this.records, this.isLive)))
    order.add(ref)
    return ref
  }
}
