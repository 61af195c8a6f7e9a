import { cpSync, existsSync, mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import t from 'tap'
import { restore } from '#src/archive/restore.js'
import { open } from '#src/index.js'
import {
  archivedAt,
  archivedIn,
  fill,
  keysUpTo,
  locationAt,
  mismatches,
  objectsAt,
  runJob,
  valueFor,
} from '../support/archives.js'
import { longOnly } from '../support/form.js'
import { errorReply, mockS3 } from '../support/mock-s3.js'
import { scratch } from '../support/scratch.js'

const KEYS = keysUpTo(160)

async function opened(t, directory, options = { cleaner: 'external' }) {
  const store = await open(directory, options)
  t.teardown(() => store.close())
  return store
}

async function archived(t, s3, options) {
  const directory = scratch()
  const store = await opened(t, directory, archivedAt(s3, options))
  const model = await fill(store, KEYS)
  await store.clean()
  return { directory, store, model }
}

async function restored(t, s3, holder) {
  const directory = scratch()
  const info = await restore(locationAt(s3), directory, holder)
  return { directory, info, store: await opened(t, directory) }
}

/** Makes all that a store holds garbage, and cleans it. */
async function churn(store, round) {
  const model = await fill(store, KEYS, round)
  await store.clean()
  return model
}

t.test('a backup outlasts overwrites and cleaning, until the next one', async (t) => {
  const s3 = await mockS3(t)
  const { directory, store, model } = await archived(t, s3, { shards: 2, localBytes: 800_000 })
  await store.delete(KEYS[0]).then(() => model.delete(KEYS[0]))
  const localSegments = store.segments().filter(({ id, slot }) => id !== 0 && slot >= 0).length
  t.match(await runJob(directory, 'backup'), { segments: localSegments })
  t.match(await runJob(directory, 'backup'), { segments: 0 }, 'it uploads only what the archive lacks')
  await churn(store, 1)
  const copy = await restored(t, s3)
  t.same(await mismatches(copy.store, model), [])
  t.ok(archivedIn(copy.store).length > 0)
})

t.test('the next backup lets go of what only the last one needed', async (t) => {
  const s3 = await mockS3(t)
  const { directory, store } = await archived(t, s3)
  await runJob(directory, 'backup')
  await churn(store, 1)
  t.ok((await runJob(directory, 'backup')).objectsRemoved > 5)
  t.equal((await objectsAt(s3)).length, store.segments().filter(({ id }) => id !== 0).length)
})

t.test('a backup is of one moment, while writes and the cleaner go on', async (t) => {
  const s3 = await mockS3(t)
  const directory = scratch()
  const store = await opened(t, directory, archivedAt(s3, { cleaner: 'inline', localBytes: 1e9 }))
  const model = await fill(store, KEYS)
  let churning
  const overwrite = async () => void (await fill(store, [...KEYS, ...KEYS], 1))
  s3.override = ({ method, key }) =>
    method === 'PUT' && key.includes('/segments/') ? (churning ??= overwrite()) : undefined
  await runJob(directory, 'backup')
  t.ok(churning)
  t.same(await mismatches((await restored(t, s3)).store, model), [])
})

t.test('a backup that fails leaves the one before, and notices a missing object', async (t) => {
  const s3 = await mockS3(t)
  const { directory, store, model } = await archived(t, s3)
  await runJob(directory, 'backup')
  await churn(store, 1)
  s3.override = ({ method, key }) =>
    method === 'PUT' && key.includes('/backups/') ? errorReply(403, 'AccessDenied') : undefined
  await t.rejects(runJob(directory, 'backup'), { code: 'SEGSTORE_IO' })
  s3.override = () => undefined
  await store.clean()
  t.same(await mismatches((await restored(t, s3)).store, model), [])
  s3.objects.delete([...s3.objects.keys()].find((key) => key.includes(`/${archivedIn(store)[0].id}-`)))
  await t.rejects(runJob(directory, 'backup'), { code: 'SEGSTORE_CORRUPT', message: /is missing/ })
})

t.test('two stores share a prefix, and restore asks which', longOnly, async (t) => {
  const s3 = await mockS3(t)
  s3.objects.set('store/segments/notes.txt', Buffer.from("someone else's"))
  const [one, other] = [await archived(t, s3), await archived(t, s3)]
  await churn(one.store, 1)
  t.same(await mismatches(other.store, other.model), [])
  t.ok(s3.objects.has('store/segments/notes.txt'))
  await runJob(other.directory, 'backup')
  const [, holder] = /backups\/(\S+)/.exec([...s3.objects.keys()].join(' '))
  await runJob(one.directory, 'backup')
  await t.rejects(restore(locationAt(s3), scratch()), {
    code: 'SEGSTORE_INVALID',
    message: new RegExp(`--holder.*${holder}`),
  })
  t.same(await mismatches((await restored(t, s3, holder)).store, other.model), [])
})

for (const churned of ['original', 'copy']) {
  t.test(`a copied directory and its original keep their data while the ${churned} is cleaned`, async (t) => {
    const s3 = await mockS3(t)
    const { directory, store, model } = await archived(t, s3)
    await store.close()
    const copy = scratch()
    cpSync(directory, copy, { recursive: true, preserveTimestamps: true })
    await (await open(copy)).close()
    const [busy, idle] = churned === 'copy' ? [copy, directory] : [directory, copy]
    const busyStore = await opened(t, busy)
    const busyModel = await churn(busyStore, 1)
    const idleStore = await opened(t, idle)
    t.same(await mismatches(idleStore, model), [])
    await churn(idleStore, 2)
    await busyStore.clean()
    t.same(await mismatches(busyStore, busyModel), [])
    t.equal(
      (await objectsAt(s3)).length,
      archivedIn(busyStore).length + archivedIn(idleStore).length,
      'and nothing leaks',
    )
  })
}

t.test("a lost machine's objects stay until it is forgotten", longOnly, async (t) => {
  const s3 = await mockS3(t)
  const lost = await archived(t, s3)
  await runJob(lost.directory, 'backup')
  await lost.store.close()
  rmSync(lost.directory, { recursive: true })
  const { directory, store, info } = await restored(t, s3)
  const { holder } = info
  await t.rejects(runJob(directory, 'forget', { holder }), { message: /only backup/ })
  await t.rejects(runJob(directory, 'forget', { holder: '../x' }), { message: /no other holder/ })
  await runJob(directory, 'backup')
  t.ok((await runJob(directory, 'forget', { holder })).objectsRemoved > 0)
  t.same(await mismatches(store, lost.model), [], 'what the new store borrowed stays')
  await churn(store, 1)
  await runJob(directory, 'backup')
  t.same(
    (await objectsAt(s3)).filter((name) => name.includes(holder)),
    [],
  )
})

t.test('a record that cannot be read stops all deleting', async (t) => {
  const s3 = await mockS3(t)
  const { directory, store } = await archived(t, s3)
  await runJob(directory, 'backup')
  const objects = await objectsAt(s3)
  const manifest = [...s3.objects.keys()].find((key) => key.includes('/backups/'))
  s3.objects.set(manifest, Buffer.from('{"format":2}'))
  await t.rejects(restore(locationAt(s3), scratch()), { code: 'SEGSTORE_VERSION' })
  s3.objects.set(manifest, Buffer.from('null'))
  await t.rejects(churn(store, 1), { code: 'SEGSTORE_CORRUPT' })
  t.same(
    objects.filter((name) => !s3.objects.has(`store/${name}`)),
    [],
  )
  await t.resolves(runJob(directory, 'backup'), 'a new backup mends it')
})

t.test('restore overwrites nothing, and leaves no half of a store', async (t) => {
  const s3 = await mockS3(t)
  const { directory, model } = await archived(t, s3)
  const target = scratch()
  await t.rejects(restore(locationAt(s3), target), { message: /holds no backup/ })
  t.notOk(existsSync(target))
  await runJob(directory, 'backup')
  await t.rejects(restore(locationAt(s3), directory), { code: 'SEGSTORE_INVALID', message: /not empty/ })

  const object = s3.objects.get(`store/${(await objectsAt(s3))[0]}`)
  object[100] ^= 1
  await t.rejects(restore(locationAt(s3), target), { code: 'SEGSTORE_CORRUPT' })
  t.same(readdirSync(target), [])
  object[100] ^= 1

  const killed = scratch()
  mkdirSync(join(killed, 'segstore-unfinished'), { recursive: true })
  writeFileSync(join(killed, 'shard-000'), 'half')
  await t.rejects(open(killed), { code: 'SEGSTORE_NOT_A_STORE', message: /cut short/ })
  await restore(locationAt(s3), killed)
  t.same(await mismatches(await opened(t, killed), model), [])
})

// Release 2 put three keys and pushed them, then overwrote the first, deleted the second, and made this backup.
t.test('a backup that release 2 wrote restores, and the store goes on with its archive', async (t) => {
  const [bucket, directory] = [scratch(), scratch()]
  cpSync(fileURLToPath(new URL('../fixtures/format-2-backup', import.meta.url)), bucket, { recursive: true })
  await restore({ url: pathToFileURL(bucket).href }, directory)
  const store = await opened(t, directory)
  const model = new Map([
    [KEYS[0], valueFor(KEYS[0], 1)],
    [KEYS[2], valueFor(KEYS[2])],
  ])
  t.same([await mismatches(store, model), archivedIn(store).length], [[], 1])
  t.match(await runJob(directory, 'backup'), { objectsRemoved: 0 })
})
