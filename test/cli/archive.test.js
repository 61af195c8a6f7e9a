import t from 'tap'
import { open } from '#src/index.js'
import {
  archivedAt,
  archiveJson,
  fill,
  keysUpTo,
  KiB,
  locationAt,
  mismatches,
  objectsAt,
  sizeOf,
} from '../support/archives.js'
import { runDaemon } from '../support/daemon.js'
import { sample } from '../support/form.js'
import { mockS3 } from '../support/mock-s3.js'
import { runTool } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

t.test('from attaching to detaching, with and without a running owner', async (t) => {
  const s3 = await mockS3(t)
  const { url, endpoint } = locationAt(s3)
  const [directory, copy] = [scratch(), scratch()]
  const store = await open(directory, { segmentSize: 64 * KiB, cleaner: 'external' })
  const model = await fill(store, keysUpTo(300))
  t.match(await runTool(['archive', 'push', directory]), { status: 2, stderr: /has no archive/ })
  const attached = await archiveJson('attach', directory, url, '--endpoint', endpoint, '--local-bytes', '512k')
  t.match(attached, { settings: { url, endpoint, localBytes: 512 * KiB }, archived: { segments: 0 } })
  const pushed = await archiveJson('push', directory)
  t.equal(pushed.segments, (await objectsAt(s3)).length)
  t.ok(sizeOf(directory) < 600 * KiB)
  await store.close()

  t.match(await runTool(['archive', 'backup', directory]), { status: 0, stdout: /backup is complete/ })
  t.match(await archiveJson('restore', url, copy, '--endpoint', endpoint), { keys: 300 })
  const { stdout } = await runTool(['archive', copy])
  t.match(stdout, new RegExp(`archived .* in ${pushed.segments} segments[^]*other holder[^]*300 keys`))
  t.match(await archiveJson('recall', copy, '--detach'), { segments: pushed.segments })

  const wrongKey = await runTool(['archive', directory], { env: { AWS_SECRET_ACCESS_KEY: 'made-up-other' } })
  t.match(wrongKey, { status: 1, stdout: /backup +unknown/, stderr: /secret key is wrong/ })
  s3.stop()
  const detached = await open(copy)
  t.same(await mismatches(detached, model), [])
  await detached.close()
})

for (const [name, clean, hasOwner] of sample(
  [
    ['segstore clean beside an owner', (directory) => runTool(['clean', directory]), true],
    ['segstore-cleanerd -q beside an owner', (directory) => runDaemon('-q', directory), true],
    ['segstore-cleanerd -q alone', (directory) => runDaemon('-q', directory), false],
  ],
  2,
)) {
  t.test(`${name} uploads down to localBytes, and shrinks the files`, async (t) => {
    const s3 = await mockS3(t)
    const directory = scratch()
    const store = await open(directory, archivedAt(s3))
    const model = await fill(store, keysUpTo(300))
    if (!hasOwner) await store.close()
    t.same(await objectsAt(s3), [])
    t.match(await clean(directory), { status: 0 })
    t.ok((await objectsAt(s3)).length > 0)
    t.ok(sizeOf(directory) < 600 * KiB, `${sizeOf(directory)} bytes are left`)
    await store.close()
    const reopened = await open(directory)
    t.same(await mismatches(reopened, model), [])
    await reopened.close()
  })
}
