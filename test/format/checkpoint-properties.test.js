import assert from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import {
  CHECKPOINT_FRAME_BYTES,
  checkpointCapacityBytes,
  decodeCheckpoint,
  encodeCheckpoint,
} from '#src/format/checkpoint.js'
import { CHECKSUM_BYTES, checksum } from '#src/format/checksum.js'
import { MAX_SEGMENT_BYTES, MAX_SEGMENT_ID, MAX_SHARDS, MAX_STREAMS } from '#src/format/limits.js'
import { evenShardStarts } from '#src/format/store-state.js'
import { buffers, counts, mutations, orNamedError, property } from '../support/properties.js'

const count = counts(Number.MAX_SAFE_INTEGER)
const record = (fields) => fc.record(fields, { noNullPrototype: true })

const rows = (shards) =>
  record({
    id: counts(MAX_SEGMENT_ID - 1),
    shard: fc.nat(shards - 1),
    slot: counts(2 ** 24),
    state: fc.constantFrom('active', 'dirty', 'damaged', 'archived', 'retired'),
    stream: fc.nat(MAX_STREAMS - 1),
    writtenBytes: counts(MAX_SEGMENT_BYTES),
    liveBytes: counts(MAX_SEGMENT_BYTES),
    liveEntries: counts(2 ** 26),
    entries: counts(2 ** 26),
    writtenAtClock: count,
    lastCommit: count,
    moves: counts(255),
  }).map((row) => (row.state === 'archived' ? { ...row, slot: -1 } : row))

const checkpoints = fc.constantFrom(1, 3, MAX_SHARDS).chain((shards) =>
  record({
    format: fc.constant(3),
    requires: fc.constant([]),
    generation: count,
    epoch: count,
    closed: fc.boolean(),
    timeMs: count,
    commit: count,
    clock: count,
    nextSegmentId: fc.constant(MAX_SEGMENT_ID),
    geometry: record({
      segmentBytes: fc.constant(MAX_SEGMENT_BYTES),
      shardStarts: fc.constant(evenShardStarts(shards)),
      hashSeed: fc.tuple(fc.integer(), fc.integer()),
      salt: fc.integer(),
    }),
    settings: record({
      maxBytes: fc.option(count),
      maxGarbage: fc.constant(0.25),
      appendOnly: fc.boolean(),
      archive: fc.constant(null),
    }),
    counters: record({ userBytesWritten: count, diskBytesWritten: count, movedBytes: count, segmentsCleaned: count }),
    keys: count,
    largestTables: fc.array(record({ name: fc.string({ unit: 'grapheme' }), keys: count, liveBytes: count }), {
      maxLength: 3,
    }),
    rows: fc.array(rows(shards), { maxLength: 20 }),
  }),
)

function reseal(bytes) {
  bytes.writeInt32LE(checksum(bytes, CHECKSUM_BYTES, bytes.length - CHECKSUM_BYTES))
  return bytes
}

/** Adds a section after the others. */
function withSection(encoded, type, body) {
  const header = Buffer.alloc(8)
  header.writeUInt32LE(type)
  header.writeUInt32LE(body.length, 4)
  const bytes = Buffer.concat([encoded, header, body])
  bytes.writeUInt32LE(bytes.length, CHECKPOINT_FRAME_BYTES - 4)
  return reseal(bytes)
}

property(
  t,
  'a checkpoint fits its room and reads back, whatever follows it',
  [checkpoints, buffers(50)],
  (checkpoint, rest) => {
    const bytes = encodeCheckpoint(checkpoint)
    assert.ok(bytes.length <= checkpointCapacityBytes(checkpoint.rows.length))
    assert.deepEqual(decodeCheckpoint(Buffer.concat([bytes, rest])), checkpoint)
  },
)

property(
  t,
  'a changed or shortened checkpoint is no checkpoint',
  [checkpoints, mutations, fc.nat()],
  (checkpoint, mutate, cut) => {
    const bytes = encodeCheckpoint(checkpoint)
    const changed = mutate(bytes)
    if (!changed.equals(bytes)) assert.equal(decodeCheckpoint(changed), undefined)
    assert.equal(decodeCheckpoint(bytes.subarray(0, cut % bytes.length)), undefined)
  },
)

property(t, 'arbitrary bytes are no checkpoint, also after the right magic', [buffers(300)], (bytes) => {
  assert.equal(decodeCheckpoint(bytes), undefined)
  assert.equal(decodeCheckpoint(Buffer.concat([Buffer.from('....segstore'), bytes])), undefined)
})

property(
  t,
  'a malformed checkpoint with a right checksum is refused, or is within the limits',
  [checkpoints, mutations],
  (checkpoint, mutate) => {
    const bytes = reseal(mutate(encodeCheckpoint(checkpoint)))
    const decoded = orNamedError(() => decodeCheckpoint(bytes), 'SEGSTORE_VERSION')
    for (const row of decoded?.rows ?? []) {
      assert.ok(row.shard < decoded.geometry.shardStarts.length && row.writtenBytes <= decoded.geometry.segmentBytes)
    }
  },
  1000,
)

property(
  t,
  'any JSON in place of a field is refused by name, or passed over',
  [checkpoints, fc.nat(), fc.jsonValue()],
  (checkpoint, which, value) => {
    const fields = Object.keys(checkpoint).filter((field) => field !== 'rows')
    const field = fields[which % fields.length]
    const bytes = encodeCheckpoint({ ...checkpoint, [field]: value })
    const decoded = orNamedError(() => decodeCheckpoint(bytes), 'SEGSTORE_VERSION')
    if (decoded) assert.ok(Number.isSafeInteger(decoded.commit) && decoded.geometry.segmentBytes === MAX_SEGMENT_BYTES)
  },
)

property(
  t,
  'what a later release may add is skipped or named',
  [checkpoints, buffers(50)],
  (checkpoint, body) => {
    const bytes = encodeCheckpoint(checkpoint)
    const refused = (newer, message) =>
      assert.throws(() => decodeCheckpoint(newer), { code: 'SEGSTORE_VERSION', message })
    assert.deepEqual(decodeCheckpoint(withSection(bytes, 0x8001, body)), checkpoint)
    refused(withSection(bytes, 77, body), /section 77/)
    refused(encodeCheckpoint({ ...checkpoint, requires: ['teleport'] }), /teleport/)
    bytes.writeUInt32LE(9, 12)
    refused(reseal(bytes), /format version 9/)
  },
  30,
)
