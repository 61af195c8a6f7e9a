// Calls by path take their place in the store's one order, awaited or not.
import t from 'tap'
import { MiB, noise, openFiles } from '../support/files.js'
import { checkLinear, times } from '../support/work.js'

const shown = (call) =>
  call.then(
    (result) => result && String(result),
    (error) => error.code,
  )

t.test('a read sees the calls before it, and none after it', async (t) => {
  const { fs, problems } = await openFiles(t)
  const steps = [
    [fs.writeFile('/a', 'one')],
    [fs.readFile('/a'), 'one'],
    [fs.writeFile('/a', 'two')],
    [fs.appendFile('/a', ' more')],
    [fs.readFile('/a'), 'two more'],
    [fs.truncate('/a', 2)],
    [fs.readFile('/a'), 'tw'],
    [fs.rm('/a')],
    [fs.readFile('/a'), 'ENOENT'],
    [fs.appendFile('/a', 'three')],
    [fs.mkdir('/d/e', { recursive: true }), '/d'],
    [fs.rename('/a', '/d/e/a')],
    [fs.readdir('/', { recursive: true }), 'd,d/e,d/e/a'],
    [fs.readFile('/d/e/a'), 'three'],
    [fs.writeFile('/late', '')],
  ]
  t.same(
    await Promise.all(steps.map(([call]) => shown(call))),
    steps.map(([, expected]) => expected),
  )
  t.same(await problems(), [])
})

t.test('a large file is read as it was at the call', async (t) => {
  const { fs } = await openFiles(t)
  await fs.writeFile('/large', noise('large', MiB))
  const [content] = await Promise.all([fs.readFile('/large'), fs.truncate('/large', 1), fs.unlink('/large')])
  t.ok(content.equals(noise('large', MiB)))
})

t.test('a removal does not wait for each open under way, one by one', async (t) => {
  const { allSettled } = Promise
  t.teardown(() => (Promise.allSettled = allSettled))
  await checkLinear(t, 50, async (count) => {
    const { fs } = await openFiles(t)
    await Promise.all(times(count, (i) => fs.writeFile(`/${i}`, 'x')))
    let awaited = 0
    Promise.allSettled = (promises) => ((awaited += [...promises].length), allSettled.call(Promise, promises))
    const removals = times(count, (i) => [fs.open(`/${i}`).then((file) => file.close()), fs.unlink(`/${i}`)])
    await Promise.all(removals.flat())
    return awaited + count
  })
})
