// What history gives: users' commits as plain data, which names its tables and owns its bytes.
import { CHUNKED, type Entry } from '../../format/entry.js'
import type { Stamp } from '../../format/stamp.js'
import type { TableDefinition } from '../../format/table-definition.js'
import type { Span } from '../../keys/span.js'
import type { TableName } from '../read/reader.js'
import type { Batch } from '../write/batch.js'

export interface LoggedPut {
  readonly type: 'put'
  readonly key: Buffer
  /** As it is stored, with its chunks joined. */
  readonly value: Buffer
  /** COMPRESSED and EXPIRES. */
  readonly flags: number
  /** 0 for never. */
  readonly expiresAtMs: number
}

export interface ChangedTable {
  readonly table: TableName
  /** The last that the table has had: its present one, or the one that it was dropped with. */
  readonly definition?: TableDefinition | undefined
}

export type LoggedChange = ChangedTable &
  (
    | LoggedPut
    | { readonly type: 'delete'; readonly key: Buffer }
    | { readonly type: 'clear'; readonly span?: Span | undefined }
    | { readonly type: 'make' }
    | { readonly type: 'drop' }
  )

export interface Commit extends Stamp {
  readonly changes: LoggedChange[]
}

/** Takes the changes of commits as they are decoded. A commit counts only at `end`, and may be begun again before. */
export interface CommitSink {
  begin(stamp: Stamp): void
  /** A put, whose value is that part of `source`, or a delete. A replica takes millions, so nothing is made for each. */
  addEntry(table: ChangedTable, entry: Entry, source: Buffer, valueStart: number, valueBytes: number): void
  addMarker(change: MarkerChange): void
  /** Returns whether the commit had any change. */
  end(): boolean
}

export type MarkerChange = ChangedTable & { readonly type: 'make' | 'drop' | 'clear'; readonly span?: Span }

/** Gathers commits as plain data, and leaves out those with no change. */
export class CommitList implements CommitSink {
  readonly commits: Commit[] = []
  private current!: Commit

  begin(stamp: Stamp): void {
    this.current = { ...stamp, changes: [] }
  }

  addEntry({ table, definition }: ChangedTable, entry: Entry, source: Buffer, start: number, valueBytes: number): void {
    const { key, flags, expiresAtMs } = entry
    if (entry.isTombstone) return void this.current.changes.push({ type: 'delete', table, definition, key })
    const value = source.subarray(start, start + valueBytes)
    this.current.changes.push({ type: 'put', table, definition, key, value, flags: flags & ~CHUNKED, expiresAtMs })
  }

  addMarker(change: MarkerChange): void {
    this.current.changes.push(change)
  }

  end(): boolean {
    return this.current.changes.length > 0 && this.commits.push(this.current) > 0
  }
}

/** For a batch that `isVerbatim`. */
export function addToBatch(batch: Batch, change: LoggedChange): void {
  const { table } = change
  if (change.type === 'put') {
    batch.put(table, change.key, change.value, { expiresAtMs: change.expiresAtMs }).flags |= change.flags
  } else if (change.type === 'delete') batch.delete(table, change.key)
  else if (change.type === 'drop') batch.drop(table)
  else batch.clear(table, change.type === 'clear' ? change.span : undefined)
}
