// From format 1 to format 2: whole after a cut at any step, and never behind the back of release 1.
import assert from 'node:assert/strict'
import t from 'tap'
import { formatOf } from '#src/format/store-state.js'
import { Span } from '#src/keys/span.js'
import { readCheckpoint } from '#src/log/checkpoint-files.js'
import { numbered } from '../api/stores.js'
import { readAll } from '../support/key-value-scenario.js'
import { seedFor } from '../support/random.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { cutsDuring, DIRECTORY, SimulatedStore, TINY_INDEX_BYTES } from '../support/simulated-store.js'

const seed = seedFor(t)
const { open } = SimulatedStore
const TINY = { indexBytes: TINY_INDEX_BYTES }
const ARCHIVE = { url: 's3://simulated', endpoint: 'http://127.0.0.1:9', localBytes: 0 }
const formatOn = (disk) => formatOf(readCheckpoint(disk, DIRECTORY))

/** As release 1 leaves it: in format 1, and not marked as upgradable. */
async function oldStore({ archive, isKilled }) {
  const store = await open(new SimulatedDisk(seed), { shards: 2, archive }, { mayUpgrade: false })
  const keys = numbered(40)
  await Promise.all(keys.map((key) => store.put(key, Buffer.alloc(2000, key))))
  await Promise.all([
    store.put('chunked', Buffer.alloc(30_000, 'chunks')),
    store.put('key', 'value', { table: 'dropped' }),
  ])
  if (archive) await store.session.runArchiveJob({ action: 'push', all: true })
  await store.engine.parts.checkpointer.save()
  await Promise.all([
    ...keys.slice(0, 20).map((key) => store.delete(key)),
    store.put(keys[30], 'overwritten'),
    store.put(keys[31], 'expires', { expiresAtMs: store.disk.nowMs() + 1 }),
  ])
  await store.engine.write((writer) => writer.drop('dropped'), true)
  store.disk.advance(1)
  const content = await readAll(store)
  assert.equal(store.engine.log.archived.size > 0, archive !== undefined)
  if (!isKilled) await store.close()
  const disk = store.disk.afterKill()
  assert.deepEqual([formatOn(disk), readCheckpoint(disk, DIRECTORY).upgradable], [1, undefined])
  return { disk, content }
}

/** What `segstore upgrade` does. */
async function upgrade(disk) {
  const store = await SimulatedStore.openUnchecked(disk, TINY, { role: 'tool', mayUpgrade: true })
  await store.engine.parts.checkpointer.upgrade()
  await store.close()
}

for (const archive of [undefined, ARCHIVE]) {
  for (const isKilled of [false, true]) {
    const kind = `a ${isKilled ? 'killed' : 'closed'} store ${archive ? 'with' : 'without'} an archive`
    const old = await oldStore({ archive, isKilled })

    for (const isFull of [false, true]) {
      t.test(
        `${kind} is whole after a cut at every step of its upgrade${isFull ? ' on a full disk' : ''}`,
        async (t) => {
          const disk = old.disk.afterKill()
          if (isFull) disk.capacityBytes = disk.usedBytes
          const formats = new Set()
          for (const [count, cut] of (await cutsDuring(disk, () => upgrade(disk), 1)).entries()) {
            formats.add(formatOn(cut))
            const after = await open(cut, { readOnly: count % 3 === 2, ...(count % 4 === 0 && TINY) })
            assert.deepEqual(await readAll(after), old.content)
          }
          t.same([[...formats], formatOn(disk)], [[1, 2], 2])
          t.equal(
            readCheckpoint(disk, DIRECTORY).keyspace.index.runs.length > 0,
            !isFull,
            'the index is saved if it fits',
          )

          const after = await open(disk)
          await after.session.clean({})
          await after.close()
          t.same(await readAll(await open(disk, {}, { rebuilds: true })), old.content, 'what was deleted stays so')
        },
      )
    }

    t.test(`neither the tool nor the daemon upgrades ${kind}`, async (t) => {
      const disk = old.disk.afterKill()
      for (const role of ['tool', 'daemon']) {
        const store = await open(disk, TINY, { role })
        await store.put('new', 'value')
        await store.delete('new')
        await store.sealHeads()
        await store.session.clean({})
        const clearRange = store.engine.write((writer) => writer.clear('', new Span('a', 'z')))
        await t.rejects(clearRange, { code: 'SEGSTORE_INVALID', message: /segstore upgrade/ })
        await store.close()
        const { keyspace, upgradable } = readCheckpoint(disk, DIRECTORY)
        t.same(
          [formatOn(disk), keyspace, upgradable, disk.list(DIRECTORY).includes('index')],
          [1, undefined, undefined, false],
        )
      }
      t.same(await readAll(await open(disk)), old.content)
    })
  }
}

t.test(
  'an application upgrades a store only once format 2 gains it something, and the tool may then too',
  async (t) => {
    const { disk, content } = await oldStore({})
    const application = await open(disk)
    await application.put('k00039', content.get('/k00039'))
    await application.close()
    t.equal(formatOn(disk), 1)
    const tool = await open(disk, {}, { role: 'tool' })
    await tool.session.clean({})
    await tool.close()
    t.equal(formatOn(disk), 2)
    t.same(await readAll(await open(disk)), content)
  },
)
