import t from 'tap'
import { Cleaner } from '#src/cleaner/cleaner.js'
import { Pacer } from '#src/store/space/pacer.js'
import { SimulatedDisk } from '../../support/simulated-disk.js'
import { SimulatedStore } from '../../support/simulated-store.js'
import { mostInOneTurn } from '../../support/turns.js'
import { callsOf, inTurn, times } from '../../support/work.js'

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
