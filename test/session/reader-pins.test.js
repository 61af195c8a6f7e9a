import assert from 'node:assert/strict'
import t from 'tap'
import { open } from '#src/index.js'
import { fill, KEYS, openUncleaned, valueOf } from '../support/daemon.js'
import { until } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

async function ownerAndReader(t, options) {
  const directory = scratch()
  const owner = await openUncleaned(directory, options)
  await fill(owner)
  const reader = await open(directory, { readOnly: true, cacheBytes: 0 })
  t.teardown(() => Promise.all([reader.close(), owner.close()]))
  return { owner, reader }
}

async function startScan(reader) {
  const scan = reader.entries()[Symbol.asyncIterator]()
  await scan.next()
  return scan
}

async function finishScan(scan) {
  let count = 1
  for (let step; !(step = await scan.next()).done; count++) {
    assert.deepEqual(step.value[1], valueOf(step.value[0].slice(1)))
  }
  return count
}

t.test("a reader's iterator outlasts cleaning, which goes on once it has ended", async (t) => {
  const { owner, reader } = await ownerAndReader(t)
  const scan = await startScan(reader)
  await owner.clear()
  await owner.clean()
  t.ok(owner.stats().pinnedBytes > 0)
  t.equal(await finishScan(scan), KEYS)
  await until(() => owner.stats().pinnedBytes === 0)
  t.ok((await owner.clean()).freedBytes > 2 ** 20)
})

t.test('closing a reader lets go of the iterators it left open', async (t) => {
  const { owner, reader } = await ownerAndReader(t)
  await startScan(reader)
  await owner.clear()
  t.ok(owner.stats().pinnedBytes > 0)
  await reader.close()
  t.ok(await until(() => owner.stats().pinnedBytes === 0))
})

t.test('iterators that always overlap do not stop the cleaning', async (t) => {
  const { owner, reader } = await ownerAndReader(t)
  let scan = await startScan(reader)
  for (let round = 0; round < 4; round++) {
    await fill(owner)
    const next = await startScan(reader)
    await owner.clean()
    t.equal(await finishScan(scan), KEYS)
    scan = next
  }
  t.ok(owner.stats().segmentsCleaned > 60)
})

t.test('a reader cannot fill the store: it is overtaken instead, and told so', async (t) => {
  const { owner, reader } = await ownerAndReader(t, { maxBytes: 3.5 * 2 ** 20, cleaner: 'inline' })
  const scan = await startScan(reader)
  for (let n = 0; n < 2 * KEYS; n++) await owner.put(`k${n % KEYS}`, Buffer.alloc(1000))
  await t.rejects(finishScan(scan), { code: 'SEGSTORE_BUSY' })
})
