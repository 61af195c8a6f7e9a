// The usage table as the format defines it, counted from the shards' summaries. It shares only the parsers with the store.
import assert from 'node:assert/strict'
import { decodeBits, subjectOf } from '#src/format/bits.js'
import { CHUNKED } from '#src/format/entry.js'
import { entriesOf } from '#src/format/summary.js'
import * as tables from '#src/format/tables.js'
import { NO_SLOT } from '#src/format/usage.js'
import { EXPIRY_KEY_BYTES } from '#src/keys/expiry-order.js'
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
  const { log, keyspace, parts } = engine.owner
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

/**
 * Counts the usage table and the ledger's figures again, from the summaries and the dead bits in memory. It changes
 * nothing, and holds between any two commits.
 */
export function checkAccounts({ log, keyspace, ledger }) {
  const { liveness } = keyspace
  const load = { payloadBytes: 0, records: 0, keyBytes: 0 }
  const shardBytes = log.shards.map(() => 0)
  let tombstoneBytes = 0
  for (const segment of log.segments.values()) {
    // Its bits are forgotten, and its slot may be stamped already.
    if (segment.freeing) continue
    const row = { id: segment.id, entries: 0, liveEntries: 0, liveBytes: 0 }
    for (const entry of entriesOf([...log.readerFor(segment).summaries(0, segment.writtenBytes)])) {
      entry.ordinal = row.entries++
      if (!liveness.counts(segment, entry)) continue
      const isTombstone = liveness.isTombstone(segment, entry.offset)
      const bytes = isTombstone ? entry.bytes - entry.bodyBytes : entry.bytes
      row.liveEntries++
      row.liveBytes += bytes
      if (isTombstone) tombstoneBytes += bytes
      if (isTombstone || entry.table === tables.BITS_TABLE_ID) continue
      load.payloadBytes += entry.keyBytes + entry.valueBytes
      load.records += entry.expiresAtMs ? 2 : 1
      load.keyBytes += entry.expiresAtMs ? 2 * entry.keyBytes + EXPIRY_KEY_BYTES : entry.keyBytes
    }
    const { id, entries, liveEntries, liveBytes } = segment
    assert.deepEqual({ id, entries, liveEntries, liveBytes }, row)
    if (segment.slot !== NO_SLOT) shardBytes[segment.shard] += row.liveBytes
  }
  // The store knows only by how much the payload has changed since it was opened.
  if (!payloadsAtOpen.has(keyspace)) payloadsAtOpen.set(keyspace, load.payloadBytes - keyspace.load.payloadBytes)
  load.payloadBytes -= payloadsAtOpen.get(keyspace)
  assert.deepEqual({ ...keyspace.load }, load)
  assert.equal(liveness.tombstoneBytes, tombstoneBytes)
  assert.deepEqual(
    log.shards.map(({ liveBytes, cleanSlots }) => [liveBytes, cleanSlots]),
    log.shards.map(({ index, slots }) => [shardBytes[index], slots.length - slots.filter(Boolean).length]),
  )
  assert.ok(ledger.indexBytes >= keyspace.index.files.diskBytes, "the index's files lie within its reservation")
}

const payloadsAtOpen = new WeakMap()

/** Makes an owner check its accounts after every commit, and that no put leaves a shard short of its reserve. */
export function checkEveryCommit({ engine }) {
  const { parts } = engine.owner
  const { committer, ledger, log } = parts
  const commit = committer.commit.bind(committer)
  committer.commit = (request) => {
    const [lastCommit, { reserveSlots }] = [log.lastCommit, ledger]
    const isCommitted = commit(request)
    if (log.lastCommit === lastCommit) return isCommitted
    try {
      checkAccounts(parts)
      const written = [...log.segments.values()].filter((segment) => segment.lastCommit === log.lastCommit)
      for (const { shard } of request.purpose === 'put' ? written : [])
        assert.ok(log.shards[shard].cleanSlots >= reserveSlots, 'a put leaves the reserve')
    } catch (error) {
      // The store would take it for a failed commit, and might carry on. A fault that a test injects is no finding.
      if (error instanceof assert.AssertionError) process.nextTick(() => assert.fail(error))
    }
    return isCommitted
  }
}
