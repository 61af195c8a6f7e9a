import { cpSync, renameSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { restore } from '#src/archive/restore.js'
import { open } from '#src/index.js'
import { realDisk } from '#src/io/real-disk.js'
import { archivedAt, archiveJson, fill, keysUpTo, KiB, locationAt, mismatches } from '../support/archives.js'
import { objectsAt, runJob } from '../support/archives.js'
import { longOnly } from '../support/form.js'
import { errorReply, mockS3 } from '../support/mock-s3.js'
import { runTool, until } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

const KEYS = keysUpTo(60)
const DAY_MS = 86_400_000
const EXTERNAL = { cleaner: 'external' }

let aheadMs = 0
for (const clock of ['nowMs', 'monotonicMs']) {
  const real = realDisk[clock]
  realDisk[clock] = () => real() + aheadMs
}
const passDays = (days) => (aheadMs += days * DAY_MS)
const namesIn = (s3, folder) => [...s3.objects.keys()].filter((key) => key.startsWith(`store/${folder}/`))

/** A closed store with the default retention, all of it archived. */
async function archived(t) {
  const [s3, directory] = [await mockS3(t), scratch()]
  const options = archivedAt(s3)
  delete options.archive.retention
  const store = await open(directory, options)
  const model = await fill(store, KEYS)
  await runJob(directory, 'push', { all: true })
  await store.close()
  return { s3, directory, model }
}

async function using(directory, work, options = EXTERNAL) {
  const store = await open(directory, options)
  return work(store).finally(() => store.close())
}

const overwrite = (directory) => using(directory, (store) => fill(store, KEYS, 1).then(() => store.clean()))
const lostIn = (directory, model) => using(directory, (store) => mismatches(store, model), { readOnly: true })

t.test('a copied directory stays whole for the retention, and then its objects and their marks go', async (t) => {
  const { s3, directory, model } = await archived(t)
  const [copy, old] = [scratch(), await objectsAt(s3)]
  cpSync(directory, copy, { recursive: true })
  await overwrite(directory)
  passDays(6.9)
  t.match(await runJob(directory, 'push'), { objectsRemoved: 0, objectsKept: old.length })
  t.same(await lostIn(copy, model), [])
  passDays(0.2)
  t.match(await runJob(directory, 'push'), { objectsRemoved: old.length, objectsKept: 0 })
  t.same([old.filter((name) => s3.objects.has(`store/${name}`)), namesIn(s3, 'unused')], [[], []])
})

t.test('a copy that claims its objects in time keeps them for good', async (t) => {
  const { s3, directory, model } = await archived(t)
  const copy = scratch()
  cpSync(directory, copy, { recursive: true })
  await overwrite(directory)
  await runJob(copy, 'push')
  passDays(30)
  await runJob(directory, 'push')
  t.same([await lostIn(copy, model), namesIn(s3, 'unused')], [[], []])
})

t.test("clones with one holder's name keep their objects while both run", async (t) => {
  const { directory, model } = await archived(t)
  const [first, second] = [scratch(), scratch()]
  cpSync(directory, second, { recursive: true })
  // The two take turns in one place with one holder's file, as clones of a disk image would seem to.
  const holderIn = (path) => join(path, 'archived-segments', 'holder')
  const swap = (out, into) => {
    renameSync(holderIn(directory), holderIn(into))
    renameSync(directory, out)
    renameSync(into, directory)
  }
  await overwrite(directory)
  await runJob(directory, 'push', { all: true })
  for (let round = 0; round < 3; round++) {
    for (const [out, into] of [
      [first, second],
      [second, first],
    ]) {
      swap(out, into)
      passDays(2)
      const { objectsRemoved, objectsKept } = await runJob(directory, 'push')
      t.same([objectsRemoved, objectsKept > 0], [0, true])
    }
  }
  swap(first, second)
  t.same(await lostIn(directory, model), [])
})

t.test('forget refuses a store that is here, and one that runs elsewhere claims its objects again', async (t) => {
  const { s3, directory, model } = await archived(t)
  const drill = scratch()
  await runJob(directory, 'backup')
  const { holder } = await restore(locationAt(s3), drill)
  await runJob(drill, 'backup')
  const live = await open(directory, EXTERNAL)
  t.teardown(() => live.close())
  await fill(live, KEYS, 1, model)
  await runJob(directory, 'push', { all: true })
  await t.rejects(runJob(drill, 'forget', { holder }), { code: 'SEGSTORE_INVALID', message: /is not gone/ })

  const claim = `store/holders/${holder}`
  s3.objects.set(claim, Buffer.from(JSON.stringify({ ...JSON.parse(s3.objects.get(claim)), directory: scratch() })))
  t.ok((await runJob(drill, 'forget', { holder })).objectsKept > 0)
  passDays(1)
  await until(() => s3.objects.has(claim) && namesIn(s3, 'unused').length === 0)
  passDays(30)
  await runJob(drill, 'push')
  t.same(await mismatches(live, model), [])
})

t.test('the retention is saved, stays when left out, and needs a unit', async (t) => {
  const { s3, directory } = await archived(t)
  const attach = ['attach', directory, locationAt(s3).url, '--local-bytes', '1MiB']
  t.match(await runTool(['archive', ...attach, '--retention', '7']), { status: 2, stderr: /needs a unit/ })
  await archiveJson(...attach, '--retention', '30d')
  t.equal((await archiveJson(...attach)).settings.retention, 30 * DAY_MS)
  t.match((await runTool(['archive', 'recall', directory, '--detach'])).stdout, /Kept \d+ unused objects .* until you/)
})

for (const outcome of ['finishes', 'fails']) {
  t.test(`writes to a full store wait for a slow backup, and go on when it ${outcome}`, longOnly, async (t) => {
    const [s3, directory, keys] = [await mockS3(t), scratch(), keysUpTo(600)]
    const store = await open(directory, archivedAt(s3, { cleaner: 'inline', localBytes: 1e9, maxBytes: 4096 * KiB }))
    t.teardown(() => store.close())
    const model = await fill(store, keys)
    let writing
    s3.override = async ({ method, key }) => {
      if (method !== 'PUT' || !key.includes('/segments/')) return
      writing ??= fill(store, [...keys, ...keys].reverse(), 1)
      // The upload is held until the writer has stopped moving.
      for (let commit; commit !== (commit = store.stats().commit);) await sleep(200)
      return outcome === 'fails' ? errorReply(403, 'AccessDenied') : undefined
    }
    const backup = runJob(directory, 'backup')
    await (outcome === 'fails' ? t.rejects(backup, { message: /AccessDenied/ }) : backup)
    t.same(await mismatches(store, await writing), [])
    if (outcome === 'fails') return
    const restored = scratch()
    await restore(locationAt(s3), restored)
    t.same(await lostIn(restored, model), [])
  })
}
