// From format 1 to the newest: whole after a cut at any step.
import assert from 'node:assert/strict'
import t from 'tap'
import { checksum } from '#src/format/checksum.js'
import { readCheckpoint, readCheckpointCopies } from '#src/log/checkpoint-files.js'
import { numbered } from '../api/stores.js'
import { sample } from '../support/form.js'
import { readAll } from '../support/key-value-scenario.js'
import { seedFor } from '../support/random.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { cutsDuring, DIRECTORY, saveNoDeadBits, SimulatedStore } from '../support/simulated-store.js'
import { TINY_INDEX_BYTES, writeFile } from '../support/simulated-store.js'

const seed = seedFor(t)
const { open } = SimulatedStore
const TINY = { indexBytes: TINY_INDEX_BYTES }
const ARCHIVE = { url: 's3://simulated', endpoint: 'http://127.0.0.1:9', localBytes: 0 }
const formatOn = (disk) => readCheckpoint(disk, DIRECTORY).format

function labelAsFormat1(disk) {
  for (const { name, bytes } of readCheckpointCopies(disk, DIRECTORY)) {
    bytes.writeUInt32LE(1, 12)
    bytes.writeInt32LE(checksum(bytes, 4, bytes.length - 4))
    writeFile(disk, `${DIRECTORY}/${name}`, bytes)
  }
}

/** As release 1 leaves it. */
async function oldStore({ archive, isKilled }) {
  const store = await open(new SimulatedDisk(seed), { shards: 2, archive })
  saveNoDeadBits(store)
  const keys = numbered(40)
  await Promise.all(keys.map((key) => store.put(key, Buffer.alloc(2000, key))))
  await Promise.all([
    store.put('chunked', Buffer.alloc(30_000, 'chunks')),
    store.put('key', 'value', { table: 'dropped' }),
  ])
  if (archive) await store.session.runArchiveJob({ action: 'push', all: true })
  await store.engine.owner.parts.checkpointer.save()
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
  labelAsFormat1(disk)
  assert.deepEqual([formatOn(disk), readCheckpoint(disk, DIRECTORY).keyspace], [1, undefined])
  return { disk, content }
}

/** What `segstore upgrade` does. */
const upgrade = async (disk) => (await SimulatedStore.openUnchecked(disk, TINY, { role: 'tool' })).close()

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
          for (const [count, cut] of sample(await cutsDuring(disk, () => upgrade(disk), 1), 6).entries()) {
            formats.add(formatOn(cut))
            const after = await open(cut, { readOnly: count % 3 === 2, ...(count % 4 === 0 && TINY) })
            assert.deepEqual(await readAll(after), old.content)
          }
          t.same([[...formats], formatOn(disk)], [[1, 3], 3])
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
  }
}
