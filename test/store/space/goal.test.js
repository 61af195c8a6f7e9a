import t from 'tap'
import { Cleaner } from '#src/cleaner/cleaner.js'
import { ROWS_PER_STEP } from '#src/format/usage.js'
import { Segment } from '#src/log/segment.js'
import { Horizon } from '#src/store/history/horizon.js'
import { Pacer } from '#src/store/space/pacer.js'
import { SimulatedDisk } from '../../support/simulated-disk.js'
import { SEGMENT_BYTES, SimulatedStore } from '../../support/simulated-store.js'
import { mostInOneTurn } from '../../support/turns.js'
import { callsOf, inTurn, times } from '../../support/work.js'

t.test('a disk that is smaller than the cap takes its place, for as long as it is smaller', async (t) => {
  const disk = new SimulatedDisk()
  const store = await SimulatedStore.open(disk, { maxBytes: 64 * 2 ** 20 })
  const limitWith = async (freeBytes) => {
    disk.capacityBytes = disk.usedBytes + freeBytes
    return (await store.calls.goals())[0].limitSlots
  }
  const [{ limitSlots: capSlots, fileSlots }] = await store.calls.goals()
  t.equal(await limitWith(100 * SEGMENT_BYTES), fileSlots + 100)
  t.ok((await limitWith(0)) > fileSlots, 'a small shard gets what it would with no cap')
  t.equal(await limitWith(Infinity), capSlots)
  await store.close()
})

t.test('a capped store has a goal when all that was written is an empty key and value', async (t) => {
  const store = await SimulatedStore.open(new SimulatedDisk(), { maxBytes: 2 * 2 ** 20, cleaner: 'inline' })
  await store.put('', '')
  const first = store.segmentOf('')
  await store.calls.seal(first.shard, first.id)
  await store.put('', '')
  await store.calls.segclean(first.shard, first.id)
  const [goal] = await store.calls.goals()
  t.same(
    Object.keys(goal).filter((field) => !Number.isFinite(goal[field])),
    [],
  )
  await store.close()
})

t.test('many empty segments are freed a part at a time, and the goal is worked out once for each', async (t) => {
  const store = await SimulatedStore.open(new SimulatedDisk(), { maxGarbage: 0.1 })
  const [segments, table] = [1100, 'cleared']
  await inTurn(segments, async (n) => {
    await store.put(`k${n}`, 'value', { table })
    await store.calls.seal(0, store.segmentOf(`k${n}`, table).id)
  })
  await store.engine.write((writer) => times(segments, (n) => writer.delete(table, `k${n}`)), false)

  const cleaner = new Cleaner(store.calls)
  const { checkpointer } = store.engine.owner.parts
  const cleanAll = async () => {
    while ((await cleaner.pass('goal')) > 0);
  }
  const goalsWorkedOut = await callsOf(Pacer, 'setBacklog', async () => {
    const mostFreed = await mostInOneTurn(() => checkpointer.segmentsFreed, cleanAll())
    t.ok(mostFreed <= 512, `at most ${mostFreed} in one turn`)
  })
  t.ok(checkpointer.segmentsFreed >= segments - 1)
  t.ok(goalsWorkedOut < 20, `${goalsWorkedOut} times`)
  await store.close()
})

/** A store whose usage table is long, though nothing is on its disk. Each look at the clock takes a millisecond. */
async function withLongTable(rows) {
  const disk = new SimulatedDisk()
  const store = await SimulatedStore.open(disk)
  const { log } = store.engine
  for (let slot = log.shards[0].slots.length; slot < rows; slot++) {
    const counts = { writtenBytes: 60_000, liveBytes: 20_000 + (slot % 1000), liveEntries: 1, entries: 2 }
    log.add(Object.assign(Segment.opened(log.nextSegmentId, 0, slot, 0), counts, { state: 'dirty' }))
  }
  let nowMs = disk.monotonicMs()
  disk.monotonicMs = () => ++nowMs
  return store
}

t.test('a long usage table is read over many turns, and is whole', async (t) => {
  const rows = 16 * ROWS_PER_STEP
  const store = await withLongTable(rows)
  // A pin is asked about each row that is read.
  let rowsRead = 0
  store.calls.pin({ holds: () => (rowsRead++, false) })
  const reading = store.calls.usage(0)
  const most = await mostInOneTurn(() => rowsRead, reading)
  t.ok(most > 0 && most <= 3 * ROWS_PER_STEP, `at most ${most} rows in one turn`)
  t.same((await reading).segments, store.engine.segments())
})

t.test('a segment that fills does not make the owner look at every other', async (t) => {
  const store = await withLongTable(ROWS_PER_STEP)
  t.equal(await callsOf(Horizon, 'holds', () => store.calls.wake()), 0)
})
