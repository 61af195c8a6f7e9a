import { NO_REF, type Records, type Ref, VALUE } from './records.js'

const FIRST_CAPACITY = 64

/**
 * A min-heap of (time, record). An overwrite leaves its old item behind; such items are dropped when they come up,
 * or before the heap grows.
 */
export class ExpiryQueue {
  private timesMs = new Float64Array(FIRST_CAPACITY)
  private refs = new Int32Array(FIRST_CAPACITY)
  private count = 0

  constructor(private readonly records: Records) {}

  get isEmpty(): boolean {
    return this.count === 0
  }

  add(ref: Ref): void {
    if (this.count === this.refs.length) this.rebuild()
    this.push(this.records.expiresAtMs(ref), ref)
  }

  /** A value that has expired by `nowMs`, or NO_REF. */
  takeDue(nowMs: number): Ref {
    while (this.count > 0 && this.timesMs[0] <= nowMs) {
      const ref = this.refs[0]
      const current = this.isCurrent(this.timesMs[0], ref)
      this.removeFirst()
      if (current) return ref
    }
    return NO_REF
  }

  private isCurrent(timeMs: number, ref: Ref): boolean {
    return this.records.state(ref) === VALUE && this.records.expiresAtMs(ref) === timeMs
  }

  private rebuild(): void {
    const { timesMs, refs } = this
    // Sorted, because a key written again with the same expiry is in the heap twice.
    const kept = refs.filter((ref, i) => this.isCurrent(timesMs[i], ref)).sort()
    const distinct = kept.filter((ref, i) => i === 0 || ref !== kept[i - 1])
    const capacity = Math.max(FIRST_CAPACITY, 2 * distinct.length)
    this.timesMs = new Float64Array(capacity)
    this.refs = new Int32Array(capacity)
    this.count = 0
    for (const ref of distinct) this.push(this.records.expiresAtMs(ref), ref)
  }

  private push(timeMs: number, ref: Ref): void {
    let at = this.count++
    for (let parent = (at - 1) >> 1; at > 0 && this.timesMs[parent] > timeMs; parent = (at - 1) >> 1) {
      this.set(at, this.timesMs[parent], this.refs[parent])
      at = parent
    }
    this.set(at, timeMs, ref)
  }

  private removeFirst(): void {
    const last = --this.count
    let at = 0
    for (let child = 1; child < last; child = 2 * at + 1) {
      if (child + 1 < last && this.timesMs[child + 1] < this.timesMs[child]) child++
      if (this.timesMs[child] >= this.timesMs[last]) break
      this.set(at, this.timesMs[child], this.refs[child])
      at = child
    }
    this.set(at, this.timesMs[last], this.refs[last])
  }

  private set(at: number, timeMs: number, ref: Ref): void {
    this.timesMs[at] = timeMs
    this.refs[at] = ref
  }
}
