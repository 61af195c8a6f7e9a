// The usage table as the format defines it, counted from the shards' summaries. It shares only the parsers with the store.
import assert from 'node:assert/strict'
import { CHUNKED } from '#src/format/entry.js'
import { entriesOf } from '#src/format/summary.js'
import * as tables from '#src/format/tables.js'

/** Every entry in the segments of an open store, each with the commit that wrote it. */
export function entriesOnDisk({ log }) {
  return [...log.segments.values()].flatMap((segment) =>
    [...log.readerFor(segment).summaries(0, segment.writtenBytes)].flatMap((summary) =>
      entriesOf([summary]).map((entry) => Object.assign(entry, { commit: summary.commit })),
    ),
  )
}

/** For each key: its newest entry, and how many other entries hold a value for it. */
function newestOfEachKey(entries) {
  const keys = new Map()
  for (const entry of entries.toSorted((a, b) => b.version - a.version || b.commit - a.commit)) {
    const name = `${entry.table}/${entry.key.toString('latin1')}`
    if (!keys.has(name)) keys.set(name, { entry, hiddenCopies: 0 })
    else if (!entry.isTombstone) keys.get(name).hiddenCopies++
  }
  return [...keys.values()]
}

function* liveEntries(entries, nowMs) {
  const newest = newestOfEachKey(entries)
  const floors = new Map([tables.DEFAULT_TABLE_ID, tables.CATALOG_TABLE_ID].map((id) => [id, 0]))
  for (const { entry } of newest) {
    const isMarker = entry.table === tables.CATALOG_TABLE_ID && !entry.isTombstone
    if (isMarker) floors.set(tables.decodeMarkerKey(entry.key).id, entry.version)
  }
  const current = newest.filter(
    ({ entry }) => entry.version > (floors.get(tables.parentTableOf(entry.table)) ?? Infinity),
  )
  const isValue = (entry) => !entry.isTombstone && !(entry.expiresAtMs > 0 && entry.expiresAtMs <= nowMs)
  const parents = new Set(
    current.flatMap(({ entry }) => (isValue(entry) && entry.flags & CHUNKED ? entry.version : [])),
  )
  for (const { entry, hiddenCopies } of current) {
    if (tables.isChunkTable(entry.table) && !parents.has(tables.decodeChunkKey(entry.key).parentVersion)) continue
    if (isValue(entry)) yield { segment: entry.segment, bytes: entry.bytes }
    else if (hiddenCopies > 0) yield { segment: entry.segment, bytes: entry.bytes - entry.bodyBytes }
  }
}

/** Checks the usage table of an owner that is not in the middle of freeing a segment. */
export function checkUsage({ engine }) {
  const rows = engine.segments().filter((row) => row.id !== 0)
  const counted = new Map(rows.map(({ id }) => [id, { id, entries: 0, liveEntries: 0, liveBytes: 0 }]))
  const entries = entriesOnDisk(engine)
  for (const { segment } of entries) counted.get(segment).entries++
  for (const { segment, bytes } of liveEntries(entries, engine.nowMs())) {
    counted.get(segment).liveEntries++
    counted.get(segment).liveBytes += bytes
  }
  const kept = rows.map(({ id, entries, liveEntries, liveBytes }) => ({ id, entries, liveEntries, liveBytes }))
  assert.deepEqual(kept, [...counted.values()])
}
