// The usage table as the format defines it, counted from the shards' summaries. It shares only the parsers with the store.
import assert from 'node:assert/strict'
import { decodeBits, subjectOf } from '#src/format/bits.js'
import { CHUNKED } from '#src/format/entry.js'
import { entriesOf } from '#src/format/summary.js'
import * as tables from '#src/format/tables.js'
import { runSteps } from '#src/io/turns.js'

/** Every entry in the segments of an open store, each with its ordinal and the commit that wrote it. */
export function entriesOnDisk({ log }) {
  return [...log.segments.values()].flatMap((segment) =>
    [...log.readerFor(segment).summaries(0, segment.writtenBytes)]
      .flatMap((summary) => entriesOf([summary]).map((entry) => Object.assign(entry, { commit: summary.commit })))
      .map((entry, ordinal) => Object.assign(entry, { ordinal })),
  )
}

/** For each key, its entries from the newest to the oldest. */
function byKey(entries) {
  const keys = new Map()
  for (const entry of entries.toSorted((a, b) => b.version - a.version || b.commit - a.commit)) {
    const name = `${entry.table}/${entry.key.toString('latin1')}`
    if (keys.has(name)) keys.get(name).push(entry)
    else keys.set(name, [entry])
  }
  return [...keys.values()]
}

function* liveValues(newest, expiry) {
  const floors = new Map([tables.DEFAULT_TABLE_ID, tables.CATALOG_TABLE_ID].map((id) => [id, 0]))
  const ranges = []
  for (const { table, key, version } of newest) {
    if (table !== tables.CATALOG_TABLE_ID) continue
    if (tables.isRangeMarkerKey(key)) ranges.push({ ...tables.decodeRangeMarkerKey(key), version })
    else floors.set(tables.decodeMarkerKey(key).id, version)
  }
  const hides = ({ id, start, end, version }, { table, key, version: written }) =>
    table === id && written < version && key.compare(start) >= 0 && (end.length === 0 || key.compare(end) < 0)
  const current = newest.filter(
    (entry) =>
      entry.version > (floors.get(tables.parentTableOf(entry.table)) ?? Infinity) &&
      !ranges.some((range) => hides(range, entry)) &&
      !expiry.hasExpired(entry),
  )
  const parents = new Set(current.flatMap(({ flags, version }) => (flags & CHUNKED ? version : [])))
  for (const entry of current) {
    if (!tables.isChunkTable(entry.table) || parents.has(tables.decodeChunkKey(entry.key).parentVersion)) yield entry
  }
}

/** Checks the usage table of an owner that has no view open, and is not in the middle of freeing a segment. */
export function checkUsage({ engine }) {
  const { log, keyspace, parts } = engine
  engine.segments()
  runSteps(parts.sweeper.sweepAll())
  const entries = entriesOnDisk(engine)
  const isBits = ({ table }) => table === tables.BITS_TABLE_ID
  const bitsEntries = byKey(entries.filter((entry) => isBits(entry) && log.segments.has(subjectOf(entry)))).map(
    ([newest]) => newest,
  )
  const bitsOf = ({ segment, offset, valueBytes }) => decodeBits(log.readOwnValue(segment, offset, valueBytes))
  const deadBits = new Map(bitsEntries.map((entry) => [subjectOf(entry), bitsOf(entry).dead]))
  const isValue = (entry) => !entry.isTombstone && !deadBits.get(entry.segment)?.has(entry.ordinal)
  const keys = byKey(entries.filter((entry) => !isBits(entry)))
  const values = [...liveValues(keys.map(([newest]) => newest).filter(isValue), keyspace.expiry)]

  const counted = new Map([...log.segments.keys()].map((id) => [id, { id, entries: 0, liveEntries: 0, liveBytes: 0 }]))
  const count = ({ segment }, bytes) => {
    counted.get(segment).liveEntries++
    counted.get(segment).liveBytes += bytes
  }
  const isKeptTombstone = ({ segment, offset }) => log.segments.get(segment).tombstones?.has(offset)
  for (const entry of [...values, ...bitsEntries]) count(entry, entry.bytes)
  for (const entry of entries) {
    counted.get(entry.segment).entries++
    if (isKeptTombstone(entry)) count(entry, entry.bytes - entry.bodyBytes)
  }
  const kept = [...log.segments.values()].map(({ id, entries, liveEntries, liveBytes }) => ({
    id,
    entries,
    liveEntries,
    liveBytes,
  }))
  assert.deepEqual(kept, [...counted.values()])

  // A tombstone may die only once the log says in another way that the values under it are dead.
  for (const versions of keys) {
    const [{ isTombstone, table, version }] = versions
    const hidesValue =
      isTombstone &&
      versions.some(
        (older) => isValue(older) && older.version > (keyspace.catalog.owning(table)?.floorVersion ?? Infinity),
      )
    const newestValue = versions.find(isValue)
    if (hidesValue)
      assert.ok(
        versions.some((each) => each.version >= newestValue.version && isKeptTombstone(each)),
        `the delete of version ${version} is kept`,
      )
  }
}
