// The bytes that format 2 adds: blocks and filters of runs, dead bits, and a checkpoint's keyspace.
import assert from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import { Bitmap, decodeBits, encodeBits, encodeBitsKey, subjectOf } from '#src/format/bits.js'
import { CHECKSUM_BYTES, mix, verifies } from '#src/format/checksum.js'
import { Entry } from '#src/format/entry.js'
import { MAX_ENTRY_VALUE_BYTES, MAX_SEGMENT_BYTES, MAX_SEGMENT_ID, MAX_STORED_KEY_BYTES } from '#src/format/limits.js'
import { Block, BlockBuilder } from '#src/format/run-block.js'
import { addToFilter, filterBytesFor, filterMayHold } from '#src/format/run-filter.js'
import { decodeSavedKeyspace, encodeSavedKeyspace } from '#src/format/saved-keyspace.js'
import { buffers, counts, mutations, property } from '../support/properties.js'

const HASH_BYTES = 4
const count = counts(Number.MAX_SAFE_INTEGER)
const record = (fields) => fc.record(fields, { noNullPrototype: true })
const list = (item) => fc.array(item, { maxLength: 3 })

const fields = record({
  segment: counts(MAX_SEGMENT_ID),
  ordinal: counts(2 ** 26),
  offset: counts(MAX_SEGMENT_BYTES),
  valueBytes: counts(MAX_ENTRY_VALUE_BYTES),
  version: count,
  expiresAtMs: count,
  headerBytes: fc.nat(31),
  heat: fc.nat(255),
  flags: fc.nat(15),
})
/** Few different bytes, so that keys often start one another. */
const endings = fc.array(fc.constantFrom(0, 1, 255), { maxLength: 5 }).map((bytes) => Buffer.from(bytes))
const prefixes = fc.oneof(buffers(6), fc.constant(Buffer.alloc(MAX_STORED_KEY_BYTES, 7)))

property(
  t,
  'a block gives back its records, and finds the place of any key',
  [prefixes, fc.array(fc.tuple(endings, fields), { minLength: 1, maxLength: 400, size: 'max' }), endings, fc.nat()],
  (prefix, drawn, ending, cut) => {
    const unique = new Map(
      drawn.map(([suffix, values]) => [suffix.toString('hex'), [Buffer.concat([prefix, suffix]), values]]),
    )
    const sorted = [...unique.values()].sort(([a], [b]) => a.compare(b))
    const builder = new BlockBuilder()
    const records = sorted.filter(([key, values]) => !builder.isFull && (builder.add(key, key.length, values), true))
    const bytes = Buffer.alloc(builder.mostBytes)
    const length = builder.finish(bytes, 0, 1234)
    assert.ok(length <= bytes.length && verifies(bytes, 0, length - CHECKSUM_BYTES, 1234))

    const block = new Block().parse(bytes)
    assert.equal(block.count, records.length)
    for (const [number, [key, values]] of records.entries()) {
      const [entry, found] = [new Entry(), Buffer.alloc(block.keyBytes(number))]
      block.load(number, entry)
      block.copyPrefix(found)
      block.copySuffix(number, found)
      assert.deepEqual([found, entry, block.find(key, key.length)], [key, Object.assign(new Entry(), values), number])
    }
    for (const key of [Buffer.concat([prefix, ending]), Buffer.concat([prefix.subarray(0, cut % 7), ending])]) {
      assert.equal(block.seek(key, key.length), records.filter(([other]) => other.compare(key) < 0).length)
      assert.equal(
        block.find(key, key.length),
        records.findIndex(([other]) => other.equals(key)),
      )
    }
  },
  100,
)

t.test('a filter holds every key that was added, and few others', async (t) => {
  const hashes = Array.from({ length: 20_000 }, (_, i) => mix(mix(i, 1), 2))
  const [added, others] = [hashes.slice(0, 10_000), hashes.slice(10_000)]
  const filter = new Uint8Array(filterBytesFor(added.length))
  for (const hash of added) addToFilter(filter, hash)
  t.ok(added.every((hash) => filterMayHold(filter, hash)))
  t.ok(others.filter((hash) => filterMayHold(filter, hash)).length < 200)
})

function bitmapOf(numbers) {
  const bitmap = new Bitmap()
  for (const number of numbers) bitmap.add(number)
  return bitmap
}

const numberSets = fc.uniqueArray(fc.oneof(fc.nat(40), fc.nat(5000)))

property(
  t,
  'bits come back as they were saved',
  [count, count, numberSets, numberSets],
  (entries, writtenBytes, dead, read) => {
    const saved = decodeBits(encodeBits({ entries, writtenBytes, dead: bitmapOf(dead), read: bitmapOf(read) }))
    assert.deepEqual([saved.entries, saved.writtenBytes], [entries, writtenBytes])
    for (const number of [...dead, ...read, 0, 7, 8, 5001]) {
      assert.deepEqual([saved.dead.has(number), saved.read.has(number)], [dead.includes(number), read.includes(number)])
    }
    const onlyRead = read.filter((number) => !dead.includes(number))
    assert.deepEqual(
      [saved.read.countWithout(saved.dead), saved.dead.hasAll(saved.read)],
      [onlyRead.length, onlyRead.length === 0],
    )
  },
)

t.test('bits are laid out as docs/format.md says', async (t) => {
  const bits = encodeBits({
    entries: 300,
    writtenBytes: 5,
    dead: bitmapOf([0, 9]),
    read: new Bitmap(new Uint8Array(4)),
  })
  t.same([...bits.subarray(0, -HASH_BYTES)], [0xac, 2, 5, 2, 0b1, 0b10, 0])
  const key = encodeBitsKey(MAX_SEGMENT_ID)
  t.equal(subjectOf({ keySource: key, keyStart: 0, keyBytes: key.length }), MAX_SEGMENT_ID)
})

const counted = (...names) => Object.fromEntries(names.map((name) => [name, count]))
const file = record({
  ...counted('id', 'records', 'newestVersion', 'directoryOffset', 'filterOffset', 'sizeBytes'),
  lowerBound: buffers(20),
})
const keyspaces = record({
  bits: list(record({ id: count, address: record(counted('segment', 'offset', 'valueBytes', 'summaryBytes')) })),
  tables: list(record(counted('id', 'keys', 'liveBytes'))),
  clears: list(record(counted('id', 'version'))),
  ...counted('records', 'keyBytes'),
  index: record({
    covered: record({
      ...counted('commit', 'nextSegmentId'),
      heads: list(record(counted('id', 'writtenBytes', 'entries'))),
    }),
    runs: list(record({ files: list(file), lastKey: buffers(20) })),
  }),
})

property(t, 'a saved keyspace comes back, and no part of one passes for it', [keyspaces, fc.nat()], (keyspace, cut) => {
  const bytes = encodeSavedKeyspace(keyspace)
  assert.deepEqual(decodeSavedKeyspace(bytes), keyspace)
  assert.equal(decodeSavedKeyspace(bytes.subarray(0, cut % bytes.length)), undefined)
})

property(
  t,
  'a changed keyspace is refused, or is one that can be saved again',
  [keyspaces, mutations],
  (keyspace, mutate) => {
    const decoded = decodeSavedKeyspace(mutate(encodeSavedKeyspace(keyspace)))
    if (decoded) assert.deepEqual(decodeSavedKeyspace(encodeSavedKeyspace(decoded)), decoded)
  },
)
