// Makes docs/report.png: fills a store as a small shop might, and photographs its report. Needs chromium.
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { chromium } from 'playwright-core'
import { open } from '#src/index.js'
import { readOverview } from '#src/tools/inspect/overview.js'
import { reportPage } from '#src/tools/inspect/report/page.js'

const OVERWRITES = 300_000
const TABLES = [
  { name: 'thumbnails', keys: 6000, meanBytes: 7000 },
  { name: 'pages', keys: 5000, meanBytes: 4000 },
  { name: 'sessions', keys: 40_000, meanBytes: 400 },
  { name: 'users', keys: 15_000, meanBytes: 500 },
  { name: 'orders', keys: 9000, meanBytes: 600 },
  { name: 'jobs', keys: 12_000, meanBytes: 300 },
]

function* writes() {
  for (const table of TABLES) for (let key = 0; key < table.keys; key++) yield [table, key]
  for (let count = 0; count < OVERWRITES; count++) {
    const table = TABLES[count % TABLES.length]
    yield [table, Math.floor(table.keys * Math.random() ** 5)]
  }
}

const directory = mkdtempSync(join(tmpdir(), 'segstore-picture-'))
process.on('exit', () => rmSync(directory, { recursive: true, force: true }))
const store = await open(directory, { segmentSize: 256 * 1024, shards: 2, maxGarbage: 0.45 })
let count = 0
for (const [{ name, meanBytes }, key] of writes()) {
  const written = store.table(name).put(`${key}`, Buffer.alloc(meanBytes * (0.5 + Math.random())))
  if (++count % 500 === 0) await written
}
await store.close()

const overview = { ...(await readOverview(directory)), directory: '/srv/shop' }
const browser = await chromium.launch({ executablePath: process.env.CHROMIUM ?? '/usr/bin/chromium' })
const page = await browser.newPage({ viewport: { width: 1200, height: 900 }, deviceScaleFactor: 1.5 })
await page.setContent(reportPage(overview, 'cost-benefit', new Date()))
await page.waitForSelector('#cursor[style]')
await page.screenshot({ path: fileURLToPath(new URL('../docs/report.png', import.meta.url)), fullPage: true })
await browser.close()
