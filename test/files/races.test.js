// Calls that overlap have no one right result. Whatever they give, the tree must stay sound and nothing may leak.
import assert from 'node:assert/strict'
import t from 'tap'
import { INODES } from '#src/files/layout.js'
import { hasLeftovers } from '#src/files/orphans.js'
import { KiB, MiB, openFiles } from '../support/files.js'
import { byForm } from '../support/form.js'
import { seeded, seedFor } from '../support/random.js'

const CALLERS = 8
const CALLS = Number(process.env.CALLS ?? byForm(40, 150))
const REFUSALS = ['ENOENT', 'EEXIST', 'EISDIR', 'ENOTDIR', 'ENOTEMPTY', 'EINVAL', 'ENOSPC']

function randomCall(fs, { pick, below, chance }) {
  const path = () => Array.from({ length: pick([1, 1, 2]) }, () => pick('abc')).join('/')
  const size = () => below(chance(0.02) ? 3 * MiB : pick([100, 20 * KiB, 300 * KiB]))
  const data = () => Buffer.alloc(size(), 1)
  const withFile = async (work) => {
    const file = await fs.open(path(), pick(['r+', 'w+', 'a+']))
    await work(file).finally(() => file.close())
  }
  return pick([
    () => fs.writeFile(path(), data()),
    () => fs.readFile(path()),
    () => fs.truncate(path(), size()),
    () => fs.mkdir(path(), { recursive: chance(0.5) }),
    () => fs.readdir('/', { recursive: true }),
    () => fs.rename(path(), path()),
    () => fs.unlink(path()),
    () => fs.rm(path(), { recursive: true }),
    () => withFile((file) => file.write(data(), 0, null, size()).then(() => file.readFile())),
    () => withFile((file) => file.discard(size(), size()).then(() => file.stat())),
  ])()
}

for (const [name, maxBytes] of Object.entries({ roomy: undefined, 'often full': MiB })) {
  t.test(`overlapping calls on a store that is ${name}`, async (t) => {
    const random = seeded(seedFor(t))
    const { fs, engine, problems, blockCount } = await openFiles(t, { segmentSize: 64 * KiB, maxBytes })
    const codes = new Set()
    const caller = async () => {
      for (let count = 0; count < CALLS; count++) {
        await randomCall(fs, random).catch((error) => {
          if (!REFUSALS.includes(error.code)) throw error
          codes.add(error.code)
        })
        if (random.chance(0.05)) assert.deepEqual(await engine.reading(problems), [])
      }
    }
    const tooLarge = fs.writeFile('/large', Buffer.alloc(2 * MiB)).catch((error) => codes.add(error.code))
    await Promise.all([tooLarge, ...Array.from({ length: CALLERS }, caller)])
    t.equal(codes.has('ENOSPC'), maxBytes !== undefined)
    for (const entry of await fs.readdir('/')) await fs.rm(entry, { recursive: true })
    t.same(problems(), [])
    t.equal(blockCount(), 0)
    t.equal(engine.scan(INODES, {}, 9).length, 1, 'only the root is left')
    if (maxBytes === undefined) t.notOk(hasLeftovers(engine))
  })
}
