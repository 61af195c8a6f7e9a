import { setImmediate as nextTurn } from 'node:timers/promises'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { MiB, numbered, putAll, simulated } from '../../api/stores.js'
import { longOnly, sample } from '../../support/form.js'
import { checkUsage } from '../../support/recount.js'
import { TINY_INDEX_BYTES } from '../../support/simulated-store.js'
import { recordsVisited } from '../../support/work.js'

const ENDINGS = {
  cleared: (store) => store.clear(),
  'cleared as a range': (store) => store.clear({ prefix: 'k' }),
  expired: (_, disk) => disk.advance(1000),
}

async function backgroundDone(store) {
  const { engine } = sessionOf(store)
  await engine.swept()
  while (engine.keyspace.index.upkeep.hasWork) await nextTurn()
  await engine.owner.parts.checkpointer.settled()
}

for (const [ending, end] of Object.entries(ENDINGS)) {
  for (const figure of ['indexMemoryBytes', 'indexDiskBytes']) {
    t.test(`keys that are ${ending} give back their ${figure}, though no write follows`, async (t) => {
      const opened = await simulated(t, { cleaner: 'external' })
      await putAll(opened.store, numbered(figure === 'indexDiskBytes' ? 40_000 : 20_000), () => 'x', { ttl: 1000 })
      const store = figure === 'indexDiskBytes' ? await opened.reopen() : opened.store
      const before = store.stats()[figure]
      await end(store, opened.disk)
      await backgroundDone(store)
      t.ok(store.stats()[figure] < before / 4, `${store.stats()[figure]} of ${before}`)
    })
  }

  t.test(
    `a large value that is ${ending} leaves no chunk behind, whichever read of the sweep fails`,
    longOnly,
    async (t) => {
      let failures = 0
      for (let soundReads = 0; failures === soundReads; soundReads++) {
        const opened = await simulated(t, { cleaner: 'external', indexBytes: TINY_INDEX_BYTES })
        await opened.store.put('k', Buffer.alloc(MiB / 2), { ttl: 1000 })
        await backgroundDone(opened.store)
        const store = await opened.reopen()

        // The reads before a clear is written are not the sweep's.
        let [hasEnded, reads] = [ending === 'expired', 0]
        opened.disk.onStep = ({ action }) => {
          hasEnded ||= action === 'write'
          return hasEnded && action === 'read' && reads++ >= soundReads ? 'EIO' : undefined
        }
        await end(store, opened.disk)
        await sessionOf(store).engine.swept()
        opened.disk.onStep = () => undefined
        if (reads > soundReads) failures++
        checkUsage(sessionOf(store))
      }
      t.ok(failures > 1, `${failures} reads were failed in turn`)
    },
  )

  t.test(`keys that are ${ending} are not copied for a snapshot beyond a bound`, async (t) => {
    const { store, disk } = await simulated(t)
    await putAll(store, numbered(3000), () => 'x', { ttl: 1000 })
    await store.put('a', 'before the others')
    const snapshot = store.snapshot()
    const { history } = sessionOf(store).engine.keyspace
    const otherBytes = 256 * MiB - 1
    history.memoryBytes += otherBytes
    await end(store, disk)
    await backgroundDone(store)
    t.ok(history.memoryBytes - otherBytes < 0.2 * MiB)
    const rest = () => store.keys({ gt: 'a' }).toArray()
    t.same(await rest(), [])
    if (ending !== 'expired') {
      t.ok((await recordsVisited(rest)) < 100, 'scans pass over them once')
      t.equal((await snapshot.keys().toArray()).length, 3001)
    }
    history.memoryBytes -= otherBytes
    snapshot.close()
    await backgroundDone(store)
    t.match(store.stats(), { keys: ending === 'cleared' ? 0 : 1, viewMemoryBytes: 0 })
  })
}

// A table that is made after a drop takes over the dropped one's id.
for (const made of sample(['before', 'after'], 1)) {
  t.test(
    `clearing a range does not wait for the sweep of a dropped table, in a table made ${made} the drop`,
    async (t) => {
      const { store, disk } = await simulated(t, { cleaner: 'external' })
      const [large, small] = [store.table('large'), store.table('small')]
      const fillSmall = () => putAll(small, [...numbered(5000, 's'), 'other'], () => 'x')
      await putAll(large, numbered(60_000), () => 'x')
      if (made === 'before') await fillSmall()
      let monotonicMs = disk.monotonicMs()
      disk.monotonicMs = () => (monotonicMs += 5)
      const { keyspace } = sessionOf(store).engine
      await store.dropTable('large')
      await nextTurn()
      if (made === 'after') await fillSmall()

      await small.clear({ prefix: 's' })
      t.ok(keyspace.load.records > 15_000, `${keyspace.load.records} records are still to be swept`)
      t.equal(store.stats().keys, 1)
      await backgroundDone(store)
      t.ok(keyspace.load.records < 10, 'the other sweep goes on')
      checkUsage(sessionOf(store))
    },
  )
}
