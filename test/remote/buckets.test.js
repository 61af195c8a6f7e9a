import fs, { existsSync, readdirSync, renameSync, statSync, utimesSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { checkArchiveLocation } from '#src/format/archive-settings.js'
import { open } from '#src/index.js'
import { realDisk } from '#src/io/real-disk.js'
import { DirectoryBucket } from '#src/remote/directory-bucket.js'
import { S3Bucket } from '#src/remote/s3/s3-bucket.js'
import { archivedIn, archiveJson, fill, keysUpTo, KiB, locationAt, mismatches } from '../support/archives.js'
import { tryBucket } from '../support/bucket-contract.js'
import { mockS3 } from '../support/mock-s3.js'
import { scratch } from '../support/scratch.js'

const BODY = Buffer.from('body')
const bucketIn = (root) => new DirectoryBucket(pathToFileURL(root).href)

t.test('S3 behaves as a bucket', async (t) => {
  const s3 = await mockS3(t)
  await tryBucket(t, () => new S3Bucket(locationAt(s3)))
})

t.test('a directory behaves as a bucket, is private, and keeps nothing unfinished', async (t) => {
  const root = join(scratch(), 'a b#é')
  await tryBucket(t, () => bucketIn(root))
  if (process.platform !== 'win32') t.same([statSync(root).mode & 0o77, statSync(join(root, 'ab')).mode & 0o77], [0, 0])
  for (const name of ['old', 'recent']) writeFileSync(join(root, '.unfinished', name), BODY)
  utimesSync(join(root, '.unfinished', 'old'), 0, 0)
  await bucketIn(root).put('c', BODY)
  t.same(readdirSync(join(root, '.unfinished')), ['recent'])
})

t.test('a file is synced before it gets its name, and its directories afterwards', async (t) => {
  const [root, steps] = [scratch(), []]
  const path = join(root, 'a', 'b')
  const { fsync } = fs
  t.capture(fs, 'fsync', (...call) => (steps.push(`file ${existsSync(path)}`), fsync(...call)))
  t.capture(realDisk, 'syncDirectory', async (directory) => void steps.push(`${directory} ${existsSync(path)}`))
  await bucketIn(root).create('a/b', BODY)
  t.same(steps.slice(-3), [`${root} false`, 'file false', `${join(root, 'a')} true`])
  t.ok(steps.includes(`${join(root, '..')} false`))
})

t.test('a directory that goes away is an outage, and is not made anew', async (t) => {
  const root = scratch()
  const bucket = bucketIn(root)
  await bucket.put('a', BODY)
  renameSync(root, scratch())
  for (const call of [() => bucket.put('a', BODY), () => bucket.get('a'), () => bucket.list('')]) {
    await t.rejects(call(), { code: 'SEGSTORE_IO', message: /mounted/ })
  }
  t.notOk(existsSync(root))
})

t.test('a file: URL that could mean another directory is refused', async (t) => {
  const { href } = pathToFileURL(scratch())
  t.same(checkArchiveLocation({ url: `${href}/` }), { url: href })
  for (const url of ['file:backup', 'file:./backup', 'file:///', `${href}#1`, `${href}?a`]) {
    t.throws(() => checkArchiveLocation({ url }), { code: 'SEGSTORE_INVALID', message: /whole path/ }, url)
  }
  t.throws(() => checkArchiveLocation({ url: href, region: 'auto' }), { message: /no endpoint or region/ })
})

t.test('a store archives to a directory, and is restored from it', async (t) => {
  const [directory, copy, url] = [scratch(), scratch(), pathToFileURL(scratch()).href]
  const store = await open(directory, { segmentSize: 64 * KiB, archive: { url, localBytes: 512 * KiB } })
  const model = await fill(store, keysUpTo(200))
  await store.clean()
  await store.close()
  await archiveJson('backup', directory)
  await archiveJson('restore', url, copy)
  const restored = await open(copy)
  t.ok(archivedIn(restored).length > 0)
  t.same(await mismatches(restored, model), [])
  await restored.close()
})
