import assert from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { packUsage, unpackUsage } from '#src/control/packed-usage.js'
import { NO_SLOT, SEGMENT_STATES } from '#src/format/usage.js'
import { runSteps } from '#src/io/turns.js'
import { KiB, numbered, putAll, simulated } from '../api/stores.js'
import { seedFor } from '../support/random.js'

const SHARD = 3
const COUNTS = ['id', 'stream', 'writtenBytes', 'liveBytes', 'liveEntries', 'entries', 'moves', 'age', 'pinnedBytes']

t.test('any usage table comes back the same', async (t) => {
  const fields = {
    ...Object.fromEntries(COUNTS.map((name) => [name, fc.maxSafeNat()])),
    shard: fc.constant(SHARD),
    slot: fc.oneof(fc.constant(NO_SLOT), fc.nat()),
    state: fc.constantFrom(...SEGMENT_STATES),
  }
  const row = fc.record(
    { ...fields, isMixed: fc.constant(true) },
    { requiredKeys: Object.keys(fields), noNullPrototype: true },
  )
  const property = fc.property(fc.array(row), (segments) => {
    const usage = { goal: { shard: SHARD }, segments }
    assert.deepEqual(unpackUsage(runSteps(packUsage(usage))), usage)
  })
  fc.assert(property, { seed: seedFor(t), numRuns: 300 })
})

t.test('no field of a real table is left out', async (t) => {
  const { store } = await simulated(t, { cleaner: 'external' })
  for (let round = 0; round < 2; round++) await putAll(store, numbered(200), (key) => Buffer.alloc(KiB, key))
  const usage = await sessionOf(store).engine.owner.calls.usage(0)
  t.ok(usage.segments.length > 4)
  t.strictSame(unpackUsage(runSteps(packUsage(usage))), usage)
})
