import { copyBytes } from '../../format/bytes.js'
import type { Entry } from '../../format/entry.js'
import { TABLE_BYTES } from '../../format/run-block.js'
import type { Steps } from '../../io/turns.js'
import { type Bounds, Cursor, firstUnflagged, type IsLive } from '../cursor.js'
import type { Records, Ref } from './records.js'
import { inSteps, sortRefs, STEP_REFS, weightOf } from './sort.js'

const PAGE_REFS = 32
/** Each sorted list is more than this many times as long as the next, so there are few. */
const GROWTH = 4
const STEPS_PER_SCAN = 9
/** Sorting a record and merging it into the lists handles it fewer times than this. */
const HANDLINGS_PER_REF = 32
const NO_REFS = new Int32Array(0)

interface SortedList {
  readonly refs: Int32Array
  readonly deadPages: Uint8Array
}

let scansPutOff = 0

/** How many scans in this process have ended with no rows, because they spent their time on sorting. */
export const countScansPutOff = (): number => scansPutOff

/** One table's records in the front. Writing only lists a record; it is sorted in when a scan or a run needs that. */
export class Order {
  private unsorted = NO_REFS
  private unsortedCount = 0
  private readonly lists: SortedList[] = []
  private sorting: Steps<void> | undefined
  /** While a scan waits, writers sort what they add. Or a busy one would keep it waiting for good. */
  private isAwaited = false
  private owedSteps = 0

  constructor(
    private readonly table: number,
    private readonly records: Records,
    private readonly isLive: IsLive,
  ) {}

  add(ref: Ref): void {
    if (this.isAwaited) this.sortShareOf(ref)
    if (this.unsortedCount === this.unsorted.length) {
      const larger = new Int32Array(Math.max(4, 2 * this.unsortedCount))
      larger.set(this.unsorted)
      this.unsorted = larger
    }
    this.unsorted[this.unsortedCount++] = ref
  }

  /** Does one step of the sorting, if any is left. Returns whether all is sorted. After a failure, it starts again. */
  sortSome(): boolean {
    if (this.unsortedCount > 0) this.sorting ??= this.sort()
    if (this.sorting?.next().done) this.sorting = undefined
    return this.unsortedCount === 0
  }

  /** As `sortSome`, with as many steps as one call of a scan may take. */
  sortForScan(): boolean {
    this.isAwaited = true
    for (let steps = 0; this.isAwaited && steps < STEPS_PER_SCAN; steps++) this.isAwaited = !this.sortSome()
    if (this.isAwaited) scansPutOff++
    return !this.isAwaited
  }

  /** All must be sorted. The cursors last until more is sorted in. */
  cursors(bounds: Bounds): Cursor[] {
    return this.lists.map((list) => new ListCursor(bounds, this.table, list, this.records, this.isLive))
  }

  /** The sorted records within the bounds. */
  within({ lower, upper }: Bounds): Int32Array[] {
    const rank = (refs: Int32Array, key: Buffer): number => rankOf(key, this.table, refs, this.records)
    return this.lists.map(({ refs }) => refs.subarray(rank(refs, lower), rank(refs, upper)))
  }

  /** Every record, in no order. */
  pieces(): Int32Array[] {
    return [...this.lists.map(({ refs }) => refs), this.unsorted.subarray(0, this.unsortedCount)]
  }

  private sortShareOf(ref: Ref): void {
    this.owedSteps += (HANDLINGS_PER_REF * weightOf(this.records, ref)) / STEP_REFS
    try {
      for (; this.owedSteps >= 1; this.owedSteps--) this.sortSome()
    } catch {
      // Dead bits could not be read. A commit that is being applied must not fail, so that is left for the scan to meet.
      this.isAwaited = false
    }
  }

  /** Lists stay in place until what replaces them is whole, so `pieces` is right between any two steps. */
  private *sort(): Steps<void> {
    const { lists } = this
    while (this.unsortedCount > 0) {
      const count = this.unsortedCount
      let refs = yield* this.liveAmong(this.unsorted.subarray(0, count))
      yield* sortRefs(this.records, refs)
      let kept = lists.length
      while (kept > 0 && refs.length * GROWTH >= lists[kept - 1].refs.length)
        refs = yield* this.merge(lists[--kept].refs, refs)
      lists.length = kept
      if (refs.length > 0) lists.push({ refs, deadPages: new Uint8Array(Math.ceil(refs.length / PAGE_REFS)) })
      this.unsorted = this.unsorted.slice(count, this.unsortedCount)
      this.unsortedCount -= count
    }
  }

  /** Before they are sorted, while the records lie in the order of their refs. */
  private *liveAmong(refs: Int32Array): Steps<Int32Array> {
    const { records } = this
    const live = new Int32Array(refs.length)
    let count = 0
    yield* inSteps(refs.length, (from, to) => {
      for (let i = from; i < to; i++) {
        if (this.isLive(records.segment(refs[i]), records.ordinal(refs[i]))) live[count++] = refs[i]
      }
    })
    return live.subarray(0, count)
  }

  /** Leaves out the dead, so a list has one record of a key at most. */
  private *merge(a: Int32Array, b: Int32Array): Steps<Int32Array> {
    const { records } = this
    const merged = new Int32Array(a.length + b.length)
    let count = 0
    for (let i = 0, j = 0, refsInStep = 0; i + j < merged.length;) {
      if ((i + j) % PAGE_REFS === 0) {
        records.prefetch(a, i, Math.min(PAGE_REFS, a.length - i))
        records.prefetch(b, j, Math.min(PAGE_REFS, b.length - j))
      }
      const ref = j === b.length || (i < a.length && records.byKey(a[i], b[j]) <= 0) ? a[i++] : b[j++]
      if (this.isLive(records.segment(ref), records.ordinal(ref))) merged[count++] = ref
      if ((refsInStep += weightOf(records, ref)) < STEP_REFS) continue
      refsInStep = 0
      yield
    }
    return merged.subarray(0, count)
  }
}

/** How many of a table's sorted records lie below a key that starts with a table's id. */
function rankOf(key: Buffer, table: number, refs: Int32Array, records: Records): number {
  let low = key.readUInt16BE() > table ? refs.length : 0
  for (let high = key.readUInt16BE() < table ? 0 : refs.length; low < high;) {
    const middle = (low + high) >> 1
    if (records.compare(refs[middle], key, TABLE_BYTES, key.length - TABLE_BYTES) >= 0) high = middle
    else low = middle + 1
  }
  return low
}

class ListCursor extends Cursor {
  private pageStart = 0
  private sought = 0

  constructor(
    bounds: Bounds,
    private readonly table: number,
    private readonly list: SortedList,
    private readonly records: Records,
    private readonly isEntryLive: IsLive,
  ) {
    super(bounds)
    this.key.writeUInt16BE(table)
  }

  protected pageOf(key: Buffer): number {
    const { refs } = this.list
    this.sought = rankOf(key, this.table, refs, this.records)
    return Math.floor(Math.min(this.sought, refs.length - 1) / PAGE_REFS)
  }

  protected livePageFrom(page: number): number {
    return firstUnflagged(this.list.deadPages, page, this.step)
  }

  protected markDead(page: number): void {
    this.list.deadPages[page] = 1
  }

  protected openPage(page: number): number {
    this.pageStart = page * PAGE_REFS
    const count = Math.min(PAGE_REFS, this.list.refs.length - this.pageStart)
    this.records.prefetch(this.list.refs, this.pageStart, count)
    return count
  }

  protected seek(): number {
    return this.sought - this.pageStart
  }

  protected show(record: number): void {
    const { records } = this
    const ref = this.list.refs[this.pageStart + record]
    this.fitKey(TABLE_BYTES + records.keyBytes(ref))
    copyBytes(records.keySource(ref), records.keyStart(ref), records.keyBytes(ref), this.key, TABLE_BYTES)
    this.isLive = this.isEntryLive(records.segment(ref), records.ordinal(ref))
  }

  protected loadRecord(record: number, entry: Entry): void {
    this.records.load(this.list.refs[this.pageStart + record], entry)
  }
}
