// The report in a real browser. Needs chromium, or CHROMIUM set to its path. SCREENSHOTS=DIR keeps a picture of each page.
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { chromium } from 'playwright-core'
import t from 'tap'
import { open } from '#src/index.js'
import { reportPage } from '#src/tools/inspect/report/page.js'
import { askTool, copyOf, flipInSegment, openWithGarbage, UNRULY } from '../support/looking.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { overviewOf, usageTable } from '../support/usage-tables.js'

const browser = await chromium.launch({ executablePath: process.env.CHROMIUM ?? '/usr/bin/chromium' })
t.teardown(() => browser.close())

const dir = scratch()
const store = await openWithGarbage(dir, { keys: 4000, shards: 2 })
await store.table(UNRULY).put('key', 'value')
await store.close()
const { segments, victims } = await askTool(['segments', dir])

async function reportOf(directory, status = 0) {
  return (await askTool(['report', directory, '--output', `${scratch()}.html`], status)).output
}

/** Opens a page offline. The test fails if the page throws, complains, or asks for anything. */
async function visit(t, path, options = {}) {
  const page = await browser.newPage({ offline: true, viewport: { width: 1200, height: 900 }, ...options })
  page.setDefaultTimeout(120_000)
  const mishaps = []
  const url = pathToFileURL(path).href
  page.on('request', (request) => request.url() === url || mishaps.push(request.url()))
  for (const event of ['pageerror', 'console', 'dialog']) page.on(event, (what) => mishaps.push(`${event}: ${what}`))
  await page.goto(url)
  t.teardown(async () => {
    const { SCREENSHOTS } = process.env
    if (SCREENSHOTS)
      await page.screenshot({ path: join(SCREENSHOTS, `${t.name.replace(/\W+/g, '-')}.png`), fullPage: true })
    await page.close()
    if (mishaps.length > 0) throw new Error(mishaps.join('\n'))
  })
  return page
}

const drawn = (page) => page.waitForSelector('#cursor[style]', { state: 'attached' })
const detail = (page, field) => page.textContent(`[data-field=${field}]`)
const picture = (page) => page.$eval('canvas', (canvas) => canvas.toDataURL())
const report = await reportOf(dir)

t.test('the map answers to keys and to the pointer', async (t) => {
  const page = await visit(t, report)
  await drawn(page)
  const shown = async () => Number((await detail(page, 'name')).replace('Segment ', ''))
  const press = (key) => page.keyboard.press(key).then(shown)
  t.equal(await shown(), victims[0])
  await press('Tab')
  await press('Tab')
  t.equal(await press('n'), victims[1])
  t.equal(await press('Home'), segments[0].id)
  const first = await page.locator('#cursor').boundingBox()
  t.equal(await press('ArrowRight'), segments[1].id)
  t.equal(await detail(page, 'entries'), `${segments[1].liveEntries} of ${segments[1].entries}`)
  const second = await page.locator('#cursor').boundingBox()
  await page.mouse.move(first.x + 5 * (second.x - first.x) + 2, first.y + 2)
  t.equal(await shown(), segments[5].id)

  const byLive = await picture(page)
  await page.click('text=Stream >> nth=0')
  t.ok((await picture(page)) !== byLive, 'another shading is drawn')
})

t.test('charts, and names as text', async (t) => {
  const page = await visit(t, report)
  const bars = await page.locator('#histogram rect title').allTextContents()
  const counted = bars.reduce((sum, title) => sum + Number(/: (\d+)/.exec(title)[1]), 0)
  t.equal(counted, segments.filter(({ state }) => state === 'dirty').length)
  t.equal(await page.locator('#scatter .victim').count(), victims.length)
  t.match(await page.textContent('#tables'), '\\x1b[2J<img src=x onerror=alert(1)>')
  t.equal(await page.locator('img').count(), 0)
})

t.test('dark, on a phone, of a damaged store', async (t) => {
  const damaged = copyOf(dir)
  flipInSegment(damaged, segments[3], 60)
  const page = await visit(t, await reportOf(damaged, 1), {
    colorScheme: 'dark',
    viewport: { width: 390, height: 800 },
  })
  await drawn(page)
  const brightness = () => page.evaluate('parseInt(getComputedStyle(document.body).backgroundColor.slice(4))')
  t.match(await page.textContent('.problems'), `segment ${segments[3].id}`)
  t.equal(await page.evaluate('document.documentElement.scrollWidth'), 390)
  t.ok((await brightness()) < 50)
  await page.emulateMedia({ colorScheme: 'light' })
  t.ok((await brightness()) > 200)
  await page.emulateMedia({ colorScheme: 'dark' })
})

t.test('an empty store', async (t) => {
  const empty = scratch()
  await (await open(empty)).close()
  const page = await visit(t, await reportOf(empty))
  t.notMatch(await page.innerText('body'), /NaN|Infinity|undefined/)
})

t.test('100,000 segments', async (t) => {
  const overview = overviewOf(usageTable(seeded(1), 100_000, { shards: 4 }))
  const path = `${scratch()}.html`
  writeFileSync(path, reportPage(overview, 'cost-benefit', new Date()))
  const page = await visit(t, path)
  await drawn(page)
  await page.press('canvas', 'End')
  t.equal(await detail(page, 'place'), 'shard 3, slot 24999')
})
