import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { open } from '#src/index.js'
import { realDisk } from '#src/io/real-disk.js'
import { readCheckpoint } from '#src/log/checkpoint-files.js'
import { copyStore } from '#src/tools/copy.js'
import { contentsOf, putRemotely, Site, warningsOf } from '../support/replicas.js'
import { scratch } from '../support/scratch.js'

t.test('a purge leaves no gap, however long the interval', async (t) => {
  const [site, warnings] = [new Site(), warningsOf(t)]
  const store = await site.writer()
  await Promise.all([store.put('kept', 'x'), store.put('secret', 'x')])
  await store.delete('secret')
  await store.purge()
  await store.close()
  t.same([warnings, (await site.survey()).spans.length], [[], 1])
  t.same(await site.restored(), { kept: 'x' })
})

t.test('a store that takes over keeps the retention of the replica, unless it names another', async (t) => {
  const [site, first] = [new Site(), scratch()]
  const retentionIn = async (directory, options) => {
    const store = await site.writer(directory, { takeOver: true, ...options })
    await store.put('a', 'b')
    await store.close()
    return readCheckpoint(realDisk, directory).settings.replicate.retention
  }
  t.equal(await retentionIn(first, { retention: 9e9 }), 9e9)
  t.equal(await retentionIn(scratch()), 9e9)
  t.equal(await retentionIn(scratch(), { retention: 2e10 }), 2e10)
  t.equal(await retentionIn(first), 2e10)
})

t.test('the replica of a copy of a follower is restored whole', async (t) => {
  const [first, second, copy] = [new Site(), new Site(), scratch()]
  const [writer, follower] = [await first.writer(), await first.follower()]
  for (const key of 'abcde') await putRemotely(writer, key).then(() => follower.refresh())
  await Promise.all([writer.close(), follower.close()])
  await copyStore(follower.directory, copy)
  const store = await second.writer(copy)
  await store.sync({ remote: true })
  await store.put('later', 'x')
  const contents = await contentsOf(store)
  await store.close()
  t.same(await second.restored(), contents)
})

t.test('a warning from the time of opening reaches a listener, with its cause', async (t) => {
  warningsOf(t)
  const site = new Site()
  const { directory } = await site.writer().then((store) => store.close().then(() => store))
  site.goDown()
  const store = await site.open(directory)
  const warning = await new Promise((resolve) => store.on('warning', resolve))
  t.match(warning, { message: /Replication has paused/, cause: { code: 'SEGSTORE_IO' } })
  await store.close()
})

t.test('a replica inside its store is refused', async (t) => {
  const directory = scratch()
  for (const path of [directory, join(directory, 'replica')])
    await t.rejects(open(directory, { replicate: { url: pathToFileURL(path).href } }), { message: /lost with it/ })
  const beside = pathToFileURL(join(directory, 'data-replica')).href
  await (await open(join(directory, 'data'), { replicate: { url: beside } })).close()
})
