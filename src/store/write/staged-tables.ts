import { SegstoreError } from '../../errors.js'
import { Entry } from '../../format/entry.js'
import { MAX_TABLE_ID } from '../../format/limits.js'
import { CATALOG_TABLE_ID, decodeMarkerKey, encodeMarkerKey, FIRST_NAMED_TABLE_ID } from '../../format/tables.js'
import type { Catalog } from '../catalog.js'
import type { Draft } from './draft.js'
import { DEFAULT_TABLE, type TableName } from '../engine.js'

const MAX_NAME_BYTES = 1024

interface Stage {
  readonly draft: Draft
  relyOn(version: number): void
  stageMarker(tableId: number, key: Buffer, exists: boolean): number
}

interface StagedMarker {
  id: number
  exists: boolean
  version: number
}

/** The catalog as it will be once the draft is committed. */
export class StagedTables {
  private readonly markers = new Map<TableName, StagedMarker>()
  /** Every id that the draft names. A drop may yet be refused, so its id is not free until it is committed. */
  private readonly stagedIds = new Set<number>()

  constructor(
    private readonly catalog: Catalog,
    private readonly stage: Stage,
  ) {}

  idOf(name: TableName): number | undefined {
    const marker = this.markerOf(name)
    if (marker) return marker.exists ? marker.id : undefined
    return this.catalog.byName.get(name)?.id
  }

  /** The version at which the draft makes, clears or drops the table; 0 if it does not. */
  floorOf(name: TableName): number {
    return this.markerOf(name)?.version ?? 0
  }

  names(): TableName[] {
    const names = new Set([...this.catalog.byName.keys(), ...this.markers.keys()])
    return [...names].filter((name) => this.idOf(name) !== undefined)
  }

  /** Makes the table, or empties it. Returns its id. */
  mark(name: TableName): number {
    const id = this.idOf(name) ?? this.unusedId(name)
    this.stageMarker(id, name, true)
    return id
  }

  unmark(name: TableName): void {
    const id = this.idOf(name)
    if (id !== undefined) this.stageMarker(id, name, name === DEFAULT_TABLE)
  }

  /** Call when entries have left the draft. */
  reread(): void {
    if (this.markers.size === 0) return
    this.markers.clear()
    this.stagedIds.clear()
    const { draft } = this.stage
    const entry = new Entry()
    for (let i = 0; i < draft.count; i++) {
      if (draft.load(i, entry).table !== CATALOG_TABLE_ID) continue
      const { id, name } = decodeMarkerKey(entry.key)
      this.markers.set(name, { id, exists: !entry.isTombstone, version: entry.version })
      this.stagedIds.add(id)
    }
  }

  private stageMarker(id: number, name: TableName, exists: boolean): void {
    const version = this.stage.stageMarker(CATALOG_TABLE_ID, encodeMarkerKey({ id, name }), exists)
    this.markers.set(name, { id, exists, version })
    this.stagedIds.add(id)
  }

  private markerOf(name: TableName): StagedMarker | undefined {
    const marker = this.markers.size === 0 ? undefined : this.markers.get(name)
    if (marker) this.stage.relyOn(marker.version)
    return marker
  }

  /** A dropped table's id may be used again: the new marker's version hides whatever the old table left. */
  private unusedId(name: TableName): number {
    if (Buffer.byteLength(name) > MAX_NAME_BYTES) {
      throw new SegstoreError(
        'SEGSTORE_TOO_LARGE',
        `A table's name is over ${MAX_NAME_BYTES} bytes. Use a shorter one.`,
      )
    }
    for (let id = FIRST_NAMED_TABLE_ID; id < MAX_TABLE_ID; id += 2) {
      if (!this.catalog.owning(id) && !this.stagedIds.has(id)) return id
    }
    const limit = (MAX_TABLE_ID + 1 - FIRST_NAMED_TABLE_ID) / 2
    throw new SegstoreError('SEGSTORE_TOO_LARGE', `A store holds at most ${limit} tables and indexes. Drop some first.`)
  }
}
