import t from 'tap'
import { open } from '#src/index.js'
import { apply, diskUse, put, remove, SEGMENT, valueOf } from '../support/filling.js'
import { scratch } from '../support/scratch.js'

/** A store in which one key of ten is left, spread over every segment. */
async function mostlyDead(t, options) {
  const directory = scratch()
  const store = await open(directory, { segmentSize: SEGMENT, cleaner: 'external', ...options })
  t.teardown(() => store.close())
  await apply(store, 3000, (n) => put(n))
  await apply(store, 3000, (n) => (n % 10 ? remove(n) : undefined))
  await store.sync()
  return { store, directory }
}

const isIntact = (store) =>
  Array.from({ length: 3000 }, (_, n) => n).every((n) =>
    n % 10 ? !store.getSync(`k${n}`) : store.getSync(`k${n}`).equals(valueOf(n)),
  )

for (const shards of [1, 3]) {
  t.test(`clean shrinks ${shards} shards by what it reports, and a second one has nothing to do`, async (t) => {
    const { store, directory } = await mostlyDead(t, { shards })
    const before = diskUse(directory)
    const progress = []
    const report = await store.clean({ onProgress: (step) => progress.push(step) })
    t.ok(Math.abs(before - diskUse(directory) - report.freedBytes) < SEGMENT / 4)
    t.ok(report.diskBytesAfter <= store.stats().liveBytes + (6 * shards + 1) * SEGMENT)
    t.match(progress.at(-1), { segmentsCleaned: report.segmentsCleaned, movedBytes: report.movedBytes })
    t.ok(isIntact(store))
    t.match(await store.clean(), { segmentsCleaned: 0, movedBytes: 0, freedBytes: 0 })
  })
}

t.test('a dry run changes nothing, and comes near the real one', async (t) => {
  const { store } = await mostlyDead(t)
  const before = store.segments()
  const estimate = await store.clean({ dryRun: true })
  t.same(store.segments(), before)
  t.ok(Math.abs(estimate.freedBytes - (await store.clean()).freedBytes) <= 3 * SEGMENT)
})

t.test('no entry is left once every key is deleted', async (t) => {
  const { store } = await mostlyDead(t)
  await apply(store, 300, (n) => remove(10 * n))
  await store.clean()
  t.same(
    store.segments().filter(({ state }) => state !== 'clean'),
    [],
  )
})

t.test('an abort stops it, and loses nothing', async (t) => {
  const { store } = await mostlyDead(t)
  const stop = new AbortController()
  await t.rejects(store.clean({ signal: stop.signal, onProgress: () => stop.abort() }), { name: 'AbortError' })
  t.ok(isIntact(store))
  t.ok((await store.clean()).segmentsCleaned > 10, 'the rest was left')
})

t.test('closing ends a cleaning that is under way', async (t) => {
  const { store, directory } = await mostlyDead(t)
  const cleaning = store.clean()
  await store.close()
  await t.resolves(cleaning)
  const reopened = await open(directory, { readOnly: true })
  t.ok(isIntact(reopened))
  await reopened.close()
})

t.test('it ends beside a writer that never pauses', async (t) => {
  const { store } = await mostlyDead(t)
  let isCleaning = true
  const writing = (async () => {
    for (let n = 0; isCleaning; n++) await store.put(`busy${n % 100}`, valueOf(n))
  })()
  const report = await store.clean()
  isCleaning = false
  await writing
  t.ok(report.segmentsCleaned > 40)
  t.ok(isIntact(store))
})

t.test('an append-only store is not cleaned', async (t) => {
  const { store } = await mostlyDead(t, { appendOnly: true, cleaner: 'inline' })
  await t.rejects(store.clean(), { code: 'SEGSTORE_READ_ONLY', message: /append-only/ })
  t.equal(store.stats().segmentsCleaned, 0)
})
