// What a checkpoint says of the keys, so that opening need not read the summaries.
import { ByteReader, ByteWriter } from './bytes.js'

/** Where the entry lies that holds a segment's dead bits. */
export interface BitsAddress {
  segment: number
  offset: number
  valueBytes: number
  /** Of the entry, apart from its body. */
  summaryBytes: number
}

/** A point in the log, between two commits. */
export interface LogPosition {
  commit: number
  /** Lower segments lie wholly before the point, except for `heads`. */
  nextSegmentId: number
  heads: { id: number; writtenBytes: number; entries: number }[]
}

export const LOG_START: LogPosition = { commit: 0, nextSegmentId: 0, heads: [] }

/** One file of a run: blocks, then their directory, then the filter. */
export interface RunFileInfo {
  id: number
  records: number
  newestVersion: number
  directoryOffset: number
  filterOffset: number
  sizeBytes: number
  /** No key in this file is below it, and every key in the file before this one is below it. */
  lowerBound: Buffer
}

export interface RunInfo {
  files: RunFileInfo[]
  lastKey: Buffer
}

export interface SavedIndex {
  /** The runs have a record for every live entry before this. */
  covered: LogPosition
  runs: RunInfo[]
}

export interface SavedKeyspace {
  bits: { id: number; address: BitsAddress }[]
  tables: { id: number; keys: number; liveBytes: number }[]
  /** Tables that have been cleared or dropped, and some of whose entries are still to be marked dead. */
  clears: { id: number; version: number }[]
  /** Records that the index needs, and the bytes of their keys. */
  records: number
  keyBytes: number
  index: SavedIndex
}

export function encodeSavedKeyspace({ bits, tables, clears, records, keyBytes, index }: SavedKeyspace): Buffer {
  const out = new ByteWriter()
  const { commit, nextSegmentId, heads } = index.covered
  const writeFile = (file: RunFileInfo): unknown =>
    out
      .varints(file.id, file.records, file.newestVersion, file.directoryOffset, file.filterOffset, file.sizeBytes)
      .counted(file.lowerBound)
  return out
    .list(bits, ({ id, address }) =>
      out.varints(id, address.segment, address.offset, address.valueBytes, address.summaryBytes),
    )
    .list(tables, ({ id, keys, liveBytes }) => out.varints(id, keys, liveBytes))
    .list(clears, ({ id, version }) => out.varints(id, version))
    .varints(records, keyBytes, commit, nextSegmentId)
    .list(heads, ({ id, writtenBytes, entries }) => out.varints(id, writtenBytes, entries))
    .list(index.runs, ({ files, lastKey }) => out.list(files, writeFile).counted(lastKey))
    .finish()
}

export function decodeSavedKeyspace(bytes: Buffer): SavedKeyspace | undefined {
  const reader = new ByteReader(bytes, 0, bytes.length)
  const next = (): number => reader.varint()
  const readFile = (): RunFileInfo => ({
    id: next(),
    records: next(),
    newestVersion: next(),
    directoryOffset: next(),
    filterOffset: next(),
    sizeBytes: next(),
    lowerBound: reader.counted(),
  })
  const saved: SavedKeyspace = {
    bits: reader.list(() => ({
      id: next(),
      address: { segment: next(), offset: next(), valueBytes: next(), summaryBytes: next() },
    })),
    tables: reader.list(() => ({ id: next(), keys: next(), liveBytes: next() })),
    clears: reader.list(() => ({ id: next(), version: next() })),
    records: next(),
    keyBytes: next(),
    index: {
      covered: {
        commit: next(),
        nextSegmentId: next(),
        heads: reader.list(() => ({ id: next(), writtenBytes: next(), entries: next() })),
      },
      runs: reader.list(() => ({ files: reader.list(readFile), lastKey: reader.counted() })),
    },
  }
  return reader.failed ? undefined : saved
}
