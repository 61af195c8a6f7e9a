import { readFileSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import t from 'tap'
import { verify } from '#src/archive/verify.js'
import { open } from '#src/index.js'
import { archivedAt, archivedIn, filesOf, fill, keysUpTo, KiB, LOCAL_BYTES, mismatches } from '../support/archives.js'
import { objectsAt, runJob, sizeOf } from '../support/archives.js'
import { longOnly } from '../support/form.js'
import { CREDENTIALS, errorReply, mockS3 } from '../support/mock-s3.js'
import { runNode, runTool, until } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

const KEYS = keysUpTo(400)
const localRows = (store) => store.segments().filter(({ id, slot }) => id !== 0 && slot >= 0)

async function filled(t, options) {
  const [s3, directory] = [await mockS3(t), scratch()]
  const store = await open(directory, archivedAt(s3, options))
  t.teardown(() => store.close())
  return { s3, directory, store, model: await fill(store, KEYS) }
}

t.test('clean uploads the coldest segments, down to localBytes', async (t) => {
  const { s3, directory, store, model } = await filled(t)
  const report = await store.clean()
  t.ok(report.freedBytes > LOCAL_BYTES)
  t.ok(sizeOf(directory) < LOCAL_BYTES + 64 * KiB)
  t.ok(Math.min(...archivedIn(store).map(({ age }) => age)) > Math.max(...localRows(store).map(({ age }) => age)))
  t.equal((await objectsAt(s3)).length, archivedIn(store).length)
  const rows = store.segments()
  await store.close()

  s3.requests.length = 0
  const reopened = await open(directory, { cleaner: 'external' })
  t.same(reopened.segments(), rows)
  t.same(s3.requests, [], 'opening needs no network')
  t.same(await mismatches(reopened, model), [])
  await reopened.close()
  const saved = Buffer.concat([...filesOf(directory).map((path) => readFileSync(path)), ...s3.objects.values()])
  for (const secret of Object.values(CREDENTIALS)) t.notOk(saved.includes(secret))
})

t.test('the background keeps to localBytes, and cleans the archive', async (t) => {
  const { s3, store, model } = await filled(t, { cleaner: 'inline' })
  await until(() => archivedIn(store).length > 15 && localRows(store).length <= 5)
  const first = await objectsAt(s3)
  await fill(store, KEYS, 1, model)
  await until(async () => (await objectsAt(s3)).filter((name) => first.includes(name)).length <= 1)
  t.same(await mismatches(store, model), [])
})

t.test('a program of short runs archives as it closes', async (t) => {
  const { s3, store } = await filled(t, { cleaner: 'inline' })
  await store.close()
  t.ok((await objectsAt(s3)).length > 15)
})

t.test('under maxBytes, writes wait for uploads', longOnly, async (t) => {
  const maxBytes = 1024 * KiB
  const { directory, store, model } = await filled(t, { cleaner: 'inline', maxBytes })
  await fill(store, keysUpTo(1000).slice(KEYS.length), 0, model)
  t.same(await mismatches(store, model), [])
  await store.close()
  t.ok(sizeOf(directory) <= maxBytes)
})

t.test('archived garbage is cleaned, and deleted keys stay deleted', async (t) => {
  const { s3, directory, store, model } = await filled(t, { localBytes: 0 })
  await store.clean()
  const before = archivedIn(store).length
  for (const key of KEYS.filter((_, i) => i % 4 > 0)) await store.delete(key).then(() => model.delete(key))
  await runJob(directory, 'push', { all: true })
  await store.clean()
  t.ok(archivedIn(store).length < before / 2)
  t.equal((await objectsAt(s3)).length, archivedIn(store).length)
  t.equal(filesOf(join(directory, 'archived-segments')).length, archivedIn(store).length + 1)
  await store.close()
  const reopened = await open(directory, { cleaner: 'external' })
  t.same(await mismatches(reopened, model), [])
  await reopened.clear()
  await reopened.clean()
  t.ok((await objectsAt(s3)).length <= 1, "only the table's marker may be left")
  await reopened.close()
})

t.test('an append-only store archives, and drops nothing', async (t) => {
  const { directory, store, model } = await filled(t, { appendOnly: true })
  await fill(store, KEYS, 1, model)
  await runJob(directory, 'push')
  t.ok(archivedIn(store).length > 40)
  t.equal(store.stats().segmentsCleaned, 0)
  t.same(await mismatches(store, model), [])
})

t.test('a slot is kept until the service is known to hold its bytes', async (t) => {
  const { s3, store, model } = await filled(t)
  s3.override = ({ method, key }) => (method === 'PUT' && key.includes('/segments/') ? { status: 200 } : undefined)
  await t.rejects(store.clean(), { code: 'SEGSTORE_IO', message: /does not hold the same bytes/ })
  s3.override = () => undefined
  t.same(archivedIn(store), [])
  t.same(await mismatches(store, model), [])
})

t.test('a key that cannot read archives nothing', async (t) => {
  const { s3, store } = await filled(t)
  s3.override = ({ method }) => (method === 'GET' ? errorReply(403, 'AccessDenied') : undefined)
  await t.rejects(store.clean(), { message: /AccessDenied/ })
  t.same(archivedIn(store), [])
})

t.test('the background warns once of a failure, and goes on when it has passed', async (t) => {
  const s3 = await mockS3(t)
  const warnings = []
  t.capture(process, 'emitWarning', (warning) => warnings.push(warning))
  s3.override = () => errorReply(404, 'NoSuchBucket')
  const store = await open(scratch(), archivedAt(s3, { cleaner: 'inline' }))
  t.teardown(() => store.close())
  await fill(store, KEYS)
  await until(() => warnings.length > 0)
  s3.override = () => undefined
  await until(() => archivedIn(store).length > 0)
  t.equal(warnings.length, 1)
  t.match(warnings[0], /no bucket "shelf"/)
})

t.test('damage is neither uploaded nor backed up', async (t) => {
  const { directory, store, model } = await filled(t)
  const shard = join(directory, 'shard-000')
  const bytes = readFileSync(shard)
  bytes[bytes.indexOf(model.get(KEYS[0]))] ^= 1
  writeFileSync(shard, bytes, { flag: 'r+' })
  await runJob(directory, 'push')
  t.match(store.segments()[0], { id: 1, state: 'damaged' })
  await t.rejects(runJob(directory, 'backup'), { code: 'SEGSTORE_CORRUPT' })
  await store.delete(KEYS[0])
  await t.resolves(runJob(directory, 'backup'))
})

t.test('a damaged object is set aside, and never recalled', async (t) => {
  const { s3, directory, store, model } = await filled(t, { localBytes: 0 })
  t.capture(process, 'emitWarning')
  await store.clean()
  const [, object] = [...s3.objects].find(([, bytes]) => bytes.includes(model.get(KEYS[0])))
  object[object.indexOf(model.get(KEYS[0]))] ^= 1
  await fill(
    store,
    KEYS.filter((_, i) => i % 4 > 0),
    1,
    model,
  )
  await store.clean()
  t.same(await store.get(KEYS[4]), model.get(KEYS[4]))
  await t.rejects(store.get(KEYS[0]), { code: 'SEGSTORE_CORRUPT' })
  await t.rejects(runJob(directory, 'recall', { segment: 1 }), { code: 'SEGSTORE_CORRUPT', message: /is damaged/ })
})

t.test('a lost or damaged stub fails open, and is mended from the archive', async (t) => {
  const { s3, directory, store, model } = await filled(t)
  await runJob(directory, 'backup')
  await store.clean()
  await store.close()
  const stub = join(directory, 'archived-segments', 'stub-1')
  const bytes = readFileSync(stub)
  bytes[bytes.length - 3] ^= 1
  writeFileSync(stub, bytes)
  await t.rejects(open(directory), { code: 'SEGSTORE_CORRUPT', message: /segment 1,/ })
  t.match(await verify(directory, false), { damage: [{ segment: 1 }] })
  t.match(await verify(directory, true), { mendedStubs: 1 })
  rmSync(dirname(stub), { recursive: true })
  await t.rejects(open(directory), { code: 'SEGSTORE_CORRUPT', message: /verify DIR --mend/ })
  t.same((await verify(directory, true)).damage, [])
  const mended = await open(directory, { cleaner: 'external' })
  t.same(await mismatches(mended, model), [])
  await mended.close()
  for (const [key, object] of s3.objects) if (key.includes('/2-')) object[5000] ^= 1
  t.match(await runTool(['archive', 'verify', directory]), { status: 1, stdout: /\/2-.* is damaged[^]*Damaged: 1/ })
})

t.test('the url is fixed while segments are archived', async (t) => {
  const { s3, directory, store } = await filled(t)
  await store.clean()
  await store.close()
  for (const options of [{ archive: null }, archivedAt(s3, { prefix: 'other' })]) {
    await t.rejects(open(directory, options), { code: 'SEGSTORE_INVALID', message: /recall/ })
  }
  await (await open(directory, archivedAt(s3, { prefix: 'store/', localBytes: 1 }))).close()
})

t.test('a store without an archive loads none of its code', async (t) => {
  const hook = `export function resolve(specifier, context, next) {
    if (/\\/(archiver|fetcher|keeper|connect)-|aws-sdk/.test(specifier)) throw new Error('loaded ' + specifier)
    return next(specifier, context)
  }`
  const program = (options) => `
    import { register } from 'node:module'
    register(${JSON.stringify(`data:text/javascript,${encodeURIComponent(hook)}`)})
    const store = await (await import('segstore')).open(${JSON.stringify(scratch())}, ${JSON.stringify(options)})
    await store.put('a', 'b')
    await store.get('a')
    await store.clean()
    await store.close()`
  const run = (options) => runNode(['--input-type=module', '-e', program(options)])
  t.match(await run({}), { status: 0 })
  t.match(await run(archivedAt(await mockS3(t))), { status: 1, stderr: /loaded .*(archiver|connect)-/ })
})
