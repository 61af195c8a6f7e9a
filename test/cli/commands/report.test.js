import { readFileSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { reportPage } from '#src/tools/inspect/report/page.js'
import { longOnly } from '../../support/form.js'
import { askTool, closedWithGarbage, UNRULY } from '../../support/looking.js'
import { runTool } from '../../support/processes.js'
import { seeded, seedFor } from '../../support/random.js'
import { scratch } from '../../support/scratch.js'
import { overviewOf, usageTable } from '../../support/usage-tables.js'

const random = seeded(seedFor(t))
const dir = await closedWithGarbage({ keys: 200 })

t.test('the page is one file, with no keys in it', async (t) => {
  const output = scratch()
  const { bytes } = await askTool(['report', dir, '--output', output])
  const page = readFileSync(output, 'utf8')
  t.equal(Buffer.byteLength(page), bytes)
  t.notMatch(page, /\b(src|href)=|url\(|https?:|\bkey1\b/)
})

t.test('names stay text', async (t) => {
  const names = { directory: `/srv/${UNRULY}`, tables: [{ name: UNRULY, keys: 1, liveBytes: 1 }], problems: [UNRULY] }
  const page = reportPage(overviewOf(usageTable(random, 10), names), 'lfs', new Date())
  t.notMatch(page, '<img')
  t.match(page, '\\x1b[2J&#60;img')
})

t.test('100,000 segments take under 2 MB', longOnly, async (t) => {
  const page = reportPage(overviewOf(usageTable(random, 100_000, { shards: 4 })), 'cost-benefit', new Date())
  t.ok(Buffer.byteLength(page) < 2e6, `${Buffer.byteLength(page)} bytes`)
})

t.test("it is never written over the store's files", async (t) => {
  const link = scratch()
  symlinkSync(join(dir, 'shard-000'), link)
  for (const output of [join(dir, 'checkpoint-a'), link]) {
    t.match(await runTool(['report', dir, '-o', output]), { status: 2, stderr: /in the store's own directory/ })
  }
  t.match(await runTool(['report', dir, '-o', join(scratch(), 'page.html')]), {
    status: 1,
    stderr: /Could not write the report: ENOENT/,
  })
  t.has(await askTool(['info', dir]), { keys: 200 })
})
