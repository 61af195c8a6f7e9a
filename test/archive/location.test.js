import t from 'tap'
import { restore } from '#src/archive/restore.js'
import { sessionOf } from '#src/api/store.js'
import { changedArchive } from '#src/format/archive-settings.js'
import { open } from '#src/index.js'
import { realDisk } from '#src/io/real-disk.js'
import { readCheckpoint } from '#src/log/checkpoint-files.js'
import { archivedAt, archiveJson, fill, keysUpTo, locationAt, mismatches, runJob } from '../support/archives.js'
import { mockS3, useMadeUpCredentials } from '../support/mock-s3.js'
import { runTool } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

const KEYS = keysUpTo(40)
const savedIn = (directory) => readCheckpoint(realDisk, directory).settings.archive
const pointEnvironmentAt = ({ endpoint }) => (process.env.AWS_ENDPOINT_URL = endpoint)

t.afterEach(useMadeUpCredentials)

/** A closed store with segments at `home`, which only the environment named, and more to push. */
async function halfPushed(t, beforeClosing) {
  const [home, other, directory] = [await mockS3(t), await mockS3(t), scratch()]
  const options = archivedAt(home)
  delete options.archive.endpoint
  pointEnvironmentAt(home)
  const store = await open(directory, options)
  const model = await fill(store, KEYS)
  await runJob(directory, 'push', { all: true })
  await fill(store, KEYS.slice(20), 1, model)
  await beforeClosing?.(sessionOf(store).engine, options)
  await store.close()
  pointEnvironmentAt(other)
  return { home, other, directory, options, model }
}

t.test('neither the environment nor a setting left out moves an archive', async (t) => {
  const { home, other, directory, options, model } = await halfPushed(t)
  process.env.AWS_REGION = 'elsewhere'
  const attach = ['archive', 'attach', directory, options.archive.url, '--local-bytes', '1MiB']
  t.match(await runTool(attach, { env: { AWS_ENDPOINT_URL: other.endpoint } }), { status: 0 })
  for (const more of [{}, { readOnly: true }]) {
    const store = await open(directory, { ...options, ...more })
    await runJob(directory, 'push', { all: true })
    t.same(await mismatches(store, model), [])
    await store.close()
  }
  t.match(savedIn(directory), { endpoint: home.endpoint, region: 'us-east-1' })
  t.same(other.requests, [])
})

t.test('AWS is saved as the service too', async (t) => {
  const given = { url: 's3://b', localBytes: 0 }
  const saved = changedArchive(null, given)
  pointEnvironmentAt(await mockS3(t))
  t.same(changedArchive(saved, given), { ...given, endpoint: 'aws', region: 'us-east-1' })
})

t.test("attach saves its own environment's service, and restore the one that it read from", async (t) => {
  const [home, other, directory, restored] = [await mockS3(t), await mockS3(t), scratch(), scratch()]
  const { url } = locationAt(home)
  pointEnvironmentAt(other)
  const application = await open(directory)
  await runTool(['archive', 'attach', directory, url, '--local-bytes', '1GiB'], {
    env: { AWS_ENDPOINT_URL: home.endpoint },
  })
  await runJob(directory, 'backup')
  await application.close()
  pointEnvironmentAt(home)
  await restore({ url }, restored)
  t.same([savedIn(directory).endpoint, savedIn(restored).endpoint, other.requests], [home.endpoint, home.endpoint, []])
})

t.test('a new endpoint gets segments only if it has the earlier ones', async (t) => {
  const { home, other, directory, options } = await halfPushed(t)
  await archiveJson('attach', directory, options.archive.url, '--local-bytes', '1MiB', '--endpoint', other.endpoint)
  t.match(await runTool(['archive', 'push', directory, '--all']), {
    status: 1,
    stderr: /missing from .* nothing is sent/,
  })
  t.equal(other.objects.size, 0)
  for (const [key, bytes] of home.objects) other.objects.set(key, bytes)
  t.ok((await runJob(directory, 'push', { all: true })).segments > 0)
})

t.test('settings without an endpoint gain the first that has the segments', async (t) => {
  const { home, other, directory } = await halfPushed(t, ({ owner: { parts, log } }, { archive }) =>
    parts.checkpointer.saveSettings({ ...log.settings, archive }),
  )
  await t.rejects(runJob(directory, 'push', { all: true }), { message: /nothing is sent/ })
  t.same([savedIn(directory).endpoint, other.objects.size], [undefined, 0])
  pointEnvironmentAt(home)
  await runJob(directory, 'push', { all: true })
  t.equal(savedIn(directory).endpoint, home.endpoint)
})
