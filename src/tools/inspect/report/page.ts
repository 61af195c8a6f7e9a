import { createHash } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { resolveFromHere } from '../../../require.js'
import { basename } from 'node:path'
import type { PolicyName } from '../../../cleaner/policies.js'
import type { SegmentInfo } from '../../../format/usage.js'
import { counted, formatCount, formatShare, formatSize } from '../../../terminal/units.js'
import { explain } from '../explain.js'
import { writeAmplification, type Overview } from '../overview.js'
import { nextVictims } from '../plans.js'
import { groupBy, holdsSegment } from '../rows.js'
import { slotSpace, SPACE_PARTS } from '../space.js'
import { tableLabel } from '../table-label.js'
import type { PageData } from './browser.js'
import { histogram, scatter } from './charts.js'
import { Markup, markup } from './html.js'
import { packTable } from './pack.js'
import { STYLE } from './style.js'

const MOST_TABLES = 12
const MOST_PROBLEMS = 20
/** A large store cleans thousands at a time, and their marks would hide the map. */
const MOST_VICTIMS = 50

const swatch = (colour: string): Markup => markup`<i class="swatch" style="background:var(--${colour})"></i>`
const VICTIM_KEY = markup`<i class="swatch round" style="background:var(--victim)"></i>`

/** Stacked parts, `whole` being the full width. */
function bar(parts: [colour: string, bytes: number][], whole: number): Markup {
  const pieces = parts
    .filter(([, bytes]) => bytes > 0)
    .map(([colour, bytes]) => markup`<i style="width:${(100 * bytes) / whole}%;background:var(--${colour})"></i>`)
  return markup`<div class="bar">${pieces}</div>`
}

function withCommands(sentence: string): (Markup | string)[] {
  return sentence.split(/"(segstore \w+)"/).map((piece, at) => (at % 2 ? markup`<code>${piece}</code>` : piece))
}

function problemsSection({ problems }: Overview): Markup | string {
  if (problems.length === 0) return ''
  return markup`<section class="wide problems"><h2>Damage</h2>
    ${problems.slice(0, MOST_PROBLEMS).map((problem) => markup`<p>${problem}</p>`)}
    <p class="note"><code>segstore check</code> lists all of it.</p></section>`
}

function spaceSection(overview: Overview): Markup {
  const { space } = overview
  const parts = SPACE_PARTS.map((name): [string, number] => [name, space[`${name}Bytes`]])
  const figures = parts.map(
    ([name, bytes]) => markup`<div><dt>${swatch(name)}${name}</dt>
      <dd>${formatSize(bytes)} <small>${formatShare(bytes / Math.max(1, space.diskBytes))}</small></dd></div>`,
  )
  return markup`<section class="wide" id="space"><p class="why">${withCommands(explain(overview))}</p>${bar(parts, space.diskBytes)}
    <dl class="figures">${figures}
      <div class="apart"><dt>write amplification</dt><dd>${writeAmplification(overview.counters)?.toFixed(2) ?? '–'}</dd></div>
    </dl></section>`
}

function mapSection({ segments, segmentSize }: Overview, streams: number[], hasVictims: boolean): Markup {
  const ramp = (name: string): Markup =>
    markup`<span class="ramp">${Array.from({ length: 10 }, (_, level) => swatch(`${name}-${level}`))}</span>`
  const oldest = segments.filter(holdsSegment).reduce((most, { age }) => Math.max(most, age), 0)
  const choices = Object.entries({ live: 'Live share', age: 'Age', stream: 'Stream' }).map(
    ([by, label], at) => markup`<label><input type="radio" name="by" autocomplete="off" data-by="${by}"
      ${at === 0 ? 'checked' : ''}><span>${label}</span></label>`,
  )
  const fields = ['state', 'live', 'written', 'pinned', 'entries', 'age', 'stream', 'moves'].map(
    (name) => markup`<dt>${name === 'entries' ? 'live entries' : name}</dt><dd data-field="${name}">–</dd>`,
  )
  const states = ['active', 'clean', 'retired', 'damaged'].filter((name) =>
    segments.some(({ state }) => state === name),
  )
  return markup`<section class="wide" id="map" data-by="live">
    <div class="heading"><div><h2>Segment map</h2>
      <p class="note" id="how">A cell for each slot of ${formatSize(segmentSize)}. Point at one, or focus the map and
        use the arrow keys; N goes to the next victim.</p></div>
      <fieldset aria-label="Colour by">${choices}</fieldset></div>
    <div class="map">
      <div class="plot"><canvas tabindex="0" role="application" aria-label="Segment map" aria-describedby="how"></canvas>
        <div id="cursor"></div><noscript>The map needs JavaScript.</noscript></div>
      <div id="details" role="status"><h3 data-field="name">No segments yet</h3><p class="note" data-field="place"></p>
        <dl>${fields}</dl></div></div>
    <p class="legend note"><span data-for="live">all dead${ramp('live')}all live</span>
      <span data-for="age">young${ramp('age')}${formatSize(oldest)} of writes ago; each step doubles</span>
      <span data-for="stream">${streams.map((stream) => markup`${swatch(`stream-${stream % 12}`)}stream ${stream}`)}</span>
      ${states.map((state) => markup`<span>${swatch(state)}${state}</span>`)}${hasVictims ? markup`<span>${VICTIM_KEY}next victims</span>` : ''}</p>
    </section>`
}

function chartSections(
  { segments, segmentSize }: Overview,
  victims: readonly SegmentInfo[],
  policy: PolicyName,
): Markup {
  const sealed = segments.filter((segment) => holdsSegment(segment) && segment.state !== 'active')
  const marked = markup`${VICTIM_KEY}The next ${counted(victims.length, 'victim')} of the ${policy} policy.`
  return markup`<section id="histogram"><h2>How full the segments are</h2>
      <p class="note">${counted(sealed.length, 'sealed segment')}. Those on the left are cheap to clean.</p>
      ${histogram(sealed, segmentSize)}</section>
    <section id="scatter"><h2>Live share against age</h2>
      <p class="note">${victims.length > 0 ? marked : 'The cleaner would take none of them now.'}</p>
      ${scatter(sealed, victims, segmentSize)}</section>`
}

function tableSection(id: string, title: string, headings: string[], rows: (string | Markup)[][]): Markup {
  const body = rows.map(
    ([name, ...cells]) => markup`<tr><th>${name}</th>${cells.map((cell) => markup`<td>${cell}</td>`)}</tr>`,
  )
  return markup`<section id="${id}"><h2>${title}</h2><table>
    <thead><tr>${headings.map((heading) => markup`<th>${heading}</th>`)}<td></td></tr></thead>
    <tbody>${body}</tbody></table></section>`
}

function tablesSection(overview: Overview): Markup {
  const tables = overview.tables.filter(({ liveBytes }) => liveBytes > 0)
  const rows = tables
    .slice(0, MOST_TABLES)
    .map(({ name, keys, liveBytes }) => [
      tableLabel(name),
      formatCount(keys),
      formatSize(liveBytes),
      bar([['live', liveBytes]], tables[0].liveBytes),
    ])
  const title = tables.length > MOST_TABLES ? `Space by table: the ${MOST_TABLES} largest` : 'Space by table'
  return tableSection('tables', title, ['table', 'keys', 'live'], rows)
}

function streamsSection(streams: [number, SegmentInfo[]][], segmentSize: number): Markup {
  const largestBytes = Math.max(0, ...streams.map(([, members]) => members.length)) * segmentSize
  const rows = streams.map(([stream, members]) => {
    const { liveBytes: live, deadBytes: dead, pinnedBytes: pinned } = slotSpace(members, segmentSize)
    const name = markup`${swatch(`stream-${stream % 12}`)}${stream}`
    const parts = bar(Object.entries({ live, dead, pinned }), largestBytes)
    return [name, formatCount(members.length), formatSize(live), formatSize(dead), parts]
  })
  return tableSection('streams', 'Space by stream', ['stream', 'segments', 'live', 'dead'], rows)
}

/** One page that needs nothing else, and by its own policy can load nothing else. */
export function reportPage(overview: Overview, policy: PolicyName, madeAt: Date): string {
  const victims = nextVictims(overview, policy).slice(0, MOST_VICTIMS)
  const { directory, segments, segmentSize, shards, space, keys, commit } = overview
  const table = packTable(segments)
  const data: PageData = { segmentSize, victims: victims.map(({ id }) => id), table }
  const script = readFileSync(resolveFromHere('#src/tools/inspect/report/browser.js'), 'utf8').replaceAll('\r\n', '\n')
  const scriptHash = createHash('sha256').update(script).digest('base64')
  const streams = [...groupBy(segments.filter(holdsSegment), ({ stream }) => stream)].sort(([a], [b]) => a - b)
  const streamNumbers = streams.map(([stream]) => stream)
  const facts = [directory, counted(keys, 'key'), counted(shards, 'shard'), counted(segments.length, 'slot')]
  return markup`<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-${scriptHash}'">
<title>${basename(directory)}: segstore report</title><style>${new Markup(STYLE)}</style></head>
<body><header><h1>${basename(directory)} <span>${formatSize(space.diskBytes)} on disk</span></h1>
<p class="note">${facts.join(' · ')}</p></header>
<main>${problemsSection(overview)}${spaceSection(overview)}${mapSection(overview, streamNumbers, victims.length > 0)}
${chartSections(overview, victims, policy)}${tablesSection(overview)}${streamsSection(streams, segmentSize)}</main>
<footer>Made by segstore report on ${madeAt.toISOString().slice(0, 16).replace('T', ' at ')} UTC, as of commit
${formatCount(commit)}. ${table.rounded ? 'The figures of single segments are rounded.' : ''}</footer>
<script type="application/json" id="data">${new Markup(JSON.stringify(data))}</script>
<script type="module">${new Markup(script)}</script></body></html>
`.text
}
