import { assert } from '../../errors.js'
import type { Span } from '../../keys/span.js'
import type { Writer } from '../engine.js'
import { type Bytes, ForwardingReader, type KeyRange, type KeyState, type Reader } from '../read/reader.js'
import type { TableName } from '../read/reader.js'
import type { Batch, Change, PutOptions } from './batch.js'
import type { Conditions } from './conditions.js'
import { Overlay, OverlayReader } from './overlay.js'

/** Fills a batch, and reads its changes laid over `base`. If `base` records, the batch's conditions are there. */
export class BatchWriter extends ForwardingReader implements Writer {
  /** What the writer has asked for, other than a plain commit. */
  wish: 'turn' | 'more' | undefined = undefined
  private reader: OverlayReader | undefined
  private overlaidChanges = 0

  constructor(
    readonly batch: Batch,
    protected readonly base: Reader,
    protected readonly nowMs: () => number,
    readonly isFirst = false,
  ) {
    super()
  }

  put(table: TableName, key: Bytes, value: Bytes, options?: PutOptions): KeyState {
    return this.batch.put(table, key, value, options)
  }

  delete(table: TableName, key: Bytes): boolean {
    const existed = this.locate(table, key) !== undefined
    if (existed) this.batch.delete(table, key)
    else this.batch.omitsDelete = true
    return existed
  }

  clear(table: TableName, span?: Span): void {
    this.batch.clear(table, span)
  }

  drop(table: TableName): void {
    this.batch.drop(table)
  }

  add(change: Change): void {
    this.batch.add(change)
  }

  require(conditions: Conditions): boolean {
    return conditions.holdIn(this.base)
  }

  state(table: TableName, key: Bytes): KeyState | undefined {
    return this.locate(table, key)
  }

  keys(table: TableName, range: KeyRange, limit: number): Buffer[] {
    return this.scan(table, range, limit).map(({ key }) => key)
  }

  waitForTurn(): void {
    assert(!this.isFirst, 'a write that waits for its turn is not first')
    this.wish = 'turn'
  }

  goOnAfterCommit(): void {
    assert(this.isFirst, 'a write of several commits is first')
    this.wish = 'more'
  }

  /** The batch's changes so far. Most writers never read after writing, so it is made only when one does. */
  get overlay(): Overlay {
    const { changes } = this.batch
    const { overlay } = (this.reader ??= new OverlayReader(new Overlay(), this.base, this.nowMs))
    while (this.overlaidChanges < changes.length) overlay.add(changes[this.overlaidChanges++])
    return overlay
  }

  protected source(): Reader {
    return this.batch.changes.length > 0 && this.overlay ? this.reader! : this.base
  }
}
