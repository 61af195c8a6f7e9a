import type { SegmentInfo } from '../../../format/usage.js'
import { counted, formatCount, formatSize } from '../../../terminal/units.js'
import { groupBy } from '../rows.js'
import { markup, type Markup } from './html.js'

const [WIDTH, HEIGHT] = [520, 236]
const PLOT = { left: 46, right: WIDTH - 12, top: 8, bottom: HEIGHT - 40 }
const BINS = 20
/** With more segments than this, a dot stands for several, and grows with their number. */
const CROWD = 3000

/** A label, and how far along its axis it stands, from 0 to 1. */
type Tick = [label: string, along: number]

const xAt = (along: number): number => PLOT.left + along * (PLOT.right - PLOT.left)
const yAt = (along: number): number => PLOT.bottom - along * (PLOT.bottom - PLOT.top)
const SHARE_TICKS = [0, 25, 50, 75, 100].map((percent): Tick => [`${percent}%`, percent / 100])

function chart(title: string, xTitle: string, xTicks: Tick[], yTicks: Tick[], marks: Markup[]): Markup {
  const rules = yTicks.map(
    ([label, along]) => markup`<line x1="${PLOT.left}" x2="${PLOT.right}" y1="${yAt(along)}" y2="${yAt(along)}"/>
      <text x="${PLOT.left - 8}" y="${yAt(along) + 4}" text-anchor="end">${label}</text>`,
  )
  const labels = xTicks.map(
    ([label, along]) => markup`<text x="${xAt(along)}" y="${PLOT.bottom + 19}" text-anchor="middle">${label}</text>`,
  )
  return markup`<svg viewBox="0 0 ${WIDTH} ${HEIGHT}" role="img" aria-label="${title}">${rules}${labels}
    <text x="${xAt(0.5)}" y="${HEIGHT - 1}" text-anchor="middle">${xTitle}</text>${marks}</svg>`
}

/** The least of 1, 2, 5, 10, 20, … that reaches `most` in five steps. */
function roundStep(most: number): number {
  const power = 10 ** Math.floor(Math.log10(Math.max(1, most / 5)))
  return power * ([1, 2, 5].find((factor) => factor * power * 5 >= most) ?? 10)
}

export function histogram(segments: readonly SegmentInfo[], segmentSize: number): Markup {
  const counts = new Array<number>(BINS).fill(0)
  for (const { liveBytes } of segments) counts[Math.min(BINS - 1, Math.floor((liveBytes / segmentSize) * BINS))]++
  const most = Math.max(1, ...counts)
  const step = roundStep(most)
  const steps = Math.ceil(most / step)
  const bars = counts.map((count, bin) => {
    const height = count && Math.max(2, yAt(0) - yAt(count / (steps * step)))
    const range = `${(bin * 100) / BINS} to ${((bin + 1) * 100) / BINS}% live`
    return markup`<rect x="${xAt(bin / BINS) + 1.5}" y="${yAt(0) - height}" width="${xAt(1 / BINS) - xAt(0) - 3}"
      height="${height}" rx="2.5" fill="var(--live-${bin >> 1})"><title>${range}: ${counted(count, 'segment')}</title></rect>`
  })
  const yTicks = Array.from({ length: steps + 1 }, (_, at): Tick => [formatCount(at * step), at / steps])
  return chart('Histogram of live share', 'Live share', SHARE_TICKS, yTicks, bars)
}

/** A logarithmic axis, in powers of two, that spans these segments' ages. Younger than `leastAge` counts as that. */
function ageAxis(
  segments: readonly SegmentInfo[],
  leastAge: number,
): { ticks: Tick[]; along: (age: number) => number } {
  const power = (age: number): number => Math.log2(Math.max(leastAge, age))
  const high = Math.ceil(segments.reduce((most, { age }) => Math.max(most, power(age)), power(0) + 1))
  const low = Math.floor(segments.reduce((least, { age }) => Math.min(least, power(age)), high - 1))
  const ticks: Tick[] = []
  for (let at = high; at >= low; at -= Math.ceil((high - low) / 5)) {
    ticks.push([formatSize(2 ** at), (at - low) / (high - low)])
  }
  return { ticks, along: (age) => (power(age) - low) / (high - low) }
}

export function scatter(
  segments: readonly SegmentInfo[],
  victims: readonly SegmentInfo[],
  segmentSize: number,
): Markup {
  const axis = ageAxis(segments, segmentSize)
  // Dots snap to a grid and each is drawn once, which bounds the chart's size whatever the store's.
  const grid = segments.length > CROWD ? 6 : 1
  const snap = (position: number): number => Math.round(position / grid) * grid
  const dotOf = ({ age, liveBytes }: SegmentInfo): string =>
    `M${snap(xAt(axis.along(age)))} ${snap(yAt(liveBytes / segmentSize))}h0`
  const piles = [...groupBy(segments, dotOf)]
  const highest = Math.max(2, ...piles.map(([, pile]) => pile.length))
  const strokeOf = ([, pile]: [string, SegmentInfo[]]): string => {
    const shade = Math.min(9, Math.floor((pile[0].liveBytes / segmentSize) * 10))
    const crowded = 1.5 + Math.round((10 * Math.log(pile.length)) / Math.log(highest)) / 2
    const width = grid > 1 ? crowded : segments.length > 300 ? 4.5 : 7
    return `stroke:var(--live-${shade});stroke-width:${width}`
  }
  const dots = [...groupBy(piles, strokeOf)].map(
    ([stroke, alike]) => markup`<path d="${alike.map(([dot]) => dot)}" style="${stroke}"/>`,
  )
  const marks = victims.map(
    ({ id, age, liveBytes }, rank) => markup`<circle class="victim" cx="${xAt(axis.along(age))}"
      cy="${yAt(liveBytes / segmentSize)}" r="4.5"><title>Victim ${rank + 1}: segment ${id}</title></circle>`,
  )
  const xTitle = 'Age: bytes written to the store since'
  return chart('Live share against age', xTitle, axis.ticks, SHARE_TICKS, [...dots, ...marks])
}
