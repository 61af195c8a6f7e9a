import { KeyOrder } from './key-order.js'
import { NO_REF, type Records, type Ref, VALUE } from './records.js'

/** The order of each table's values. It is built when a table is first scanned, and kept up from then on. */
export class Orders {
  private readonly byTable = new Map<number, KeyOrder>()

  constructor(private readonly records: Records) {}

  of(table: number): KeyOrder {
    let order = this.byTable.get(table)
    if (!order) this.byTable.set(table, (order = new KeyOrder(this.records, this.valuesOf(table))))
    return order
  }

  added(ref: Ref): void {
    if (this.byTable.size > 0) this.byTable.get(this.records.table(ref))?.insert(ref)
  }

  removed(ref: Ref): void {
    if (this.byTable.size > 0) this.byTable.get(this.records.table(ref))?.remove(ref)
  }

  forget(table: number): void {
    this.byTable.delete(table)
  }

  private valuesOf(table: number): Int32Array {
    const { records } = this
    let refs = new Int32Array(64)
    let count = 0
    for (let ref = records.next(NO_REF); ref !== NO_REF; ref = records.next(ref)) {
      if (records.table(ref) !== table || records.state(ref) !== VALUE) continue
      if (count === refs.length) refs = withCapacity(refs, 2 * count)
      refs[count++] = ref
    }
    return refs.subarray(0, count)
  }
}

export function withCapacity(words: Int32Array, capacity: number): Int32Array<ArrayBuffer> {
  const larger = new Int32Array(capacity)
  larger.set(words)
  return larger
}
