import assert from 'node:assert/strict'
import { isDeepStrictEqual } from 'node:util'
import fc from 'fast-check'
import t from 'tap'
import { CHECKSUM_BYTES, checksum, mix, placeMask } from '#src/format/checksum.js'
import { CHUNKED, COMPRESSED, encodeEntry, Entry, EXPIRES, TOMBSTONE } from '#src/format/entry.js'
import { MAX_SEGMENT_ID, MAX_TABLE_ID, roundUp, SECTOR_BYTES } from '#src/format/limits.js'
import { encodeSegmentHeader, SEGMENT_HEADER_BYTES } from '#src/format/segment-header.js'
import { SegmentReader } from '#src/format/segment-reader.js'
import {
  bodiesOffset,
  decodeSummaryHeader,
  encodeSummaryHeader,
  entriesOf,
  sealSummary,
  TYPE_OFFSET,
} from '#src/format/summary.js'
import { buffers, counts, mutations, orNamedError, property } from '../support/properties.js'

const SEGMENT_BYTES = 64 * 1024
const HUGE = 2 ** 51

const entries = fc
  .record({
    table: counts(MAX_TABLE_ID),
    key: buffers(40),
    value: buffers(300),
    version: counts(HUGE),
    expiresAtMs: counts(HUGE),
    flags: fc.constantFrom(0, TOMBSTONE, COMPRESSED, CHUNKED, EXPIRES, COMPRESSED | CHUNKED | EXPIRES),
  })
  .map((entry) => ({
    ...entry,
    value: entry.flags & TOMBSTONE ? Buffer.alloc(0) : entry.value,
    expiresAtMs: entry.flags & EXPIRES ? entry.expiresAtMs : 0,
  }))

const partials = fc.record({
  afterSync: fc.boolean(),
  fields: fc.record({
    epoch: counts(2 ** 32 - 1),
    commit: counts(HUGE),
    moves: counts(255),
    timeMs: counts(HUGE),
    clock: counts(HUGE),
  }),
  entries: fc.array(entries, { minLength: 1, maxLength: 6 }),
})

const segments = fc
  .record({
    id: fc.integer({ min: 1, max: MAX_SEGMENT_ID }),
    salt: fc.integer(),
    partials: fc.array(partials, { minLength: 1, maxLength: 5 }),
  })
  .map(encodeSegment)

function encodeSegment(segment) {
  const { id, salt } = segment
  const bytes = Buffer.alloc(SEGMENT_BYTES)
  encodeSegmentHeader({ id, salt, epoch: 0, shard: 0, stream: 0, segmentBytes: SEGMENT_BYTES }, bytes)
  let end = SEGMENT_HEADER_BYTES
  for (const partial of segment.partials) end = encodePartial(segment, partial, bytes, end)
  return { ...segment, bytes: bytes.subarray(0, end) }
}

function encodePartial({ id, salt }, { afterSync, fields, entries }, bytes, previousEnd) {
  const listing = Buffer.alloc(entries.length * 100)
  let [entriesBytes, bodiesBytes, version] = [0, 0, fields.clock]
  for (const { key, value, ...rest } of entries) {
    const entry = Object.assign(new Entry(), rest, { keySource: key, keyBytes: key.length, valueBytes: value.length })
    entriesBytes = encodeEntry(entry, version, listing, entriesBytes)
    bodiesBytes += entry.bodyBytes
    version = entry.version
  }
  const start = afterSync ? roundUp(previousEnd, SECTOR_BYTES) : previousEnd
  const header = {
    ...fields,
    segmentId: id,
    paddingBytes: start - previousEnd,
    durableCommit: 0,
    parts: 1,
    entriesBytes,
    bodiesBytes,
  }
  const entriesAt = encodeSummaryHeader(header, bytes, start)
  const summaryEnd = entriesAt + listing.copy(bytes, entriesAt, 0, entriesBytes)
  let [at, digest] = [summaryEnd, 0]
  for (const { value } of entries.filter(({ flags }) => !(flags & TOMBSTONE))) {
    const stored = checksum(value, 0, value.length) ^ placeMask(salt, id, at)
    digest = mix(digest, stored)
    at = bytes.writeInt32LE(stored, at)
    at += value.copy(bytes, at)
  }
  sealSummary(bytes, start, summaryEnd, digest, placeMask(salt, id, start))
  return at
}

function readerOf({ id, salt, bytes }) {
  const read = (length, offset) => {
    assert.ok(length >= 0 && length <= SEGMENT_BYTES, `asked for ${length} bytes`)
    return Buffer.from(bytes.subarray(offset, offset + length))
  }
  return new SegmentReader({ shard: 0, id, salt, segmentBytes: SEGMENT_BYTES, read })
}

/** The entries of every partial segment that verifies, and whether anything did not. */
function salvage(segment) {
  const reader = readerOf(segment)
  let damaged = reader.header() === undefined
  const found = []
  for (const summary of reader.summaries(0, segment.bytes.length, () => (damaged = true))) {
    if (!reader.valuesVerify(summary)) damaged = true
    else found.push(entriesOf([summary]).map((entry) => plain(entry, segment.bytes)))
  }
  return { found, damaged }
}

function plain({ table, key, version, expiresAtMs, flags, offset, valueBytes }, bytes) {
  const value = bytes.subarray(offset + CHECKSUM_BYTES, offset + CHECKSUM_BYTES + valueBytes)
  return { table, key, value, version, expiresAtMs, flags }
}

const written = (segment) => segment.partials.map((partial) => partial.entries)
const salvageOrRefuse = (segment) => orNamedError(() => salvage(segment), 'SEGSTORE_CORRUPT', 'SEGSTORE_VERSION')

property(t, 'a segment reads back as it was written', [segments], (segment) => {
  assert.deepEqual(salvage(segment), { found: written(segment), damaged: false })
  const summaries = [...readerOf(segment).chain(SEGMENT_HEADER_BYTES)]
  segment.partials.forEach(({ fields }, i) => assert.deepEqual({ ...summaries[i], ...fields }, summaries[i]))
})

property(
  t,
  'changed bytes never give other entries, and what they hide is reported',
  [segments, mutations],
  (segment, mutate) => {
    const { found, damaged } = salvage({ ...segment, bytes: mutate(segment.bytes) })
    const originals = written(segment)
    for (const partial of found) assert.ok(originals.some((original) => isDeepStrictEqual(original, partial)))
    assert.ok(damaged || found.length === originals.length)
  },
)

property(t, 'a segment that ends early is reported', [segments, fc.nat()], (segment, cut) => {
  const reader = readerOf({ ...segment, bytes: segment.bytes.subarray(0, cut % segment.bytes.length) })
  const allSound = () => [...reader.summaries(0, segment.bytes.length)].every((one) => reader.valuesVerify(one))
  assert.ok(!orNamedError(allSound, 'SEGSTORE_CORRUPT'))
})

property(t, 'bytes verify only in their own store, segment and place', [segments], (segment) => {
  const shifted = Buffer.concat([Buffer.alloc(SECTOR_BYTES), segment.bytes])
  for (const change of [{ salt: segment.salt ^ 1 }, { id: segment.id ^ 1 }, { bytes: shifted }]) {
    assert.deepEqual(salvage({ ...segment, ...change }).found, [])
  }
})

property(t, 'arbitrary bytes hold no summary', [buffers(3000)], (bytes) => {
  assert.deepEqual(salvage({ id: undefined, salt: 1, bytes }), { found: [], damaged: true })
})

property(
  t,
  'a malformed summary with a right checksum gives a named error, or entries within its bounds',
  [segments, mutations],
  (segment, mutate) => {
    const first = readerOf(segment).next(SEGMENT_HEADER_BYTES)
    const bytes = mutate(segment.bytes, first.offset + TYPE_OFFSET, bodiesOffset(first))
    const claimed = decodeSummaryHeader(bytes.subarray(first.offset), first.offset)
    if (claimed && bodiesOffset(claimed) <= bytes.length) {
      sealSummary(
        bytes,
        first.offset,
        bodiesOffset(claimed),
        claimed.valuesDigest,
        placeMask(segment.salt, claimed.segmentId, first.offset),
      )
    }
    salvageOrRefuse({ ...segment, bytes })
    const summary = readerOf({ ...segment, bytes }).next(SEGMENT_HEADER_BYTES)
    for (const entry of orNamedError(
      () => entriesOf(summary ? [summary] : []),
      'SEGSTORE_CORRUPT',
      'SEGSTORE_VERSION',
    ) ?? []) {
      assert.ok(entry.offset + entry.bodyBytes <= summary.end && entry.key.length <= summary.entriesBytes)
    }
  },
  1500,
)
