import type { SegmentInfo, SegmentState } from '../format/usage.js'
import { mapOf, type Cell, type SegmentMap } from '../tools/inspect/cells.js'
import { holdsSegment } from '../tools/inspect/rows.js'
import { type Space, SPACE_PARTS } from '../tools/inspect/space.js'
import { colours } from '../terminal/colour.js'
import { wrapItems } from '../terminal/table.js'
import { counted, formatSize } from '../terminal/units.js'

export const SHADINGS = ['live', 'age', 'stream'] as const
export type Shading = (typeof SHADINGS)[number]

export const SHADING_OPTION = {
  choices: SHADINGS,
  default: 'live' as Shading,
  requiresArg: true,
  describe: 'What a cell shows',
}

export interface Area {
  columns: number
  rows: number
}

/** The glyph alone tells the value. Colour only repeats it. */
interface Scale {
  glyph(cell: Cell): string
  legend: string[]
}

const LABEL_COLUMNS = 'shard 255 '.length
const BARS = [...'▁▂▃▄▅▆▇█']
const { red, yellow, green, cyan, blue, magenta, dim, bold } = colours

const MARKS: Partial<Record<SegmentState, string>> = {
  clean: dim('·'),
  active: cyan('+'),
  damaged: bold(red('X')),
  retired: dim('#'),
}

function liveScale(cells: Cell[]): Scale {
  const bars = BARS.map((bar, level) => (level < 3 ? red : level < 6 ? yellow : green)(bar))
  return {
    glyph: ({ liveShare, isHistory }) =>
      isHistory ? magenta('h') : liveShare === 0 ? red('_') : bars[Math.min(7, Math.floor(liveShare * 8))],
    legend: [
      `${red('_')} all dead`,
      `${bars.join('')} up to 100% live`,
      ...(cells.some(({ isHistory }) => isHistory) ? [`${magenta('h')} kept as history`] : []),
    ],
  }
}

function ageScale(cells: Cell[]): Scale {
  const oldest = cells.reduce((most, { age }) => Math.max(most, age), 1)
  const bars = BARS.map((bar, level) => (level < 3 ? magenta : level < 6 ? cyan : blue)(bar))
  return {
    glyph: ({ age }) => bars[Math.max(0, 7 + Math.ceil(Math.log2(age / oldest)))],
    legend: [`${bars.join('')} age, doubling up to ${formatSize(oldest)}`],
  }
}

function streamScale(cells: Cell[]): Scale {
  const paints = [red, yellow, magenta, green, cyan, blue, bold, dim]
  const digit = (stream: number): string => paints[stream % paints.length](stream.toString(36))
  const streams = [...new Set(cells.map(({ stream }) => stream))].sort((a, b) => a - b)
  return { glyph: ({ stream }) => digit(stream), legend: [`${streams.map(digit).join('')} stream`] }
}

const SCALES: Record<Shading, (cells: Cell[]) => Scale> = { live: liveScale, age: ageScale, stream: streamScale }

function legendOf(map: SegmentMap, segmentSize: number, scale: Scale, cells: Cell[]): string[] {
  const states = new Set<string>(cells.map(({ state }) => state))
  const marks = Object.entries(MARKS).filter(([state]) => states.has(state))
  return [
    ...scale.legend,
    ...marks.map(([state, mark]) => `${mark} ${state}`),
    `a cell is ${counted(map.slotsPerCell, 'slot')}, ${formatSize(map.slotsPerCell * segmentSize)}`,
  ]
}

/** The map that `drawMap` draws in this area, with its labels and a legend of up to three lines. */
export function fitMap(segments: readonly SegmentInfo[], segmentSize: number, area: Area): SegmentMap {
  return mapOf(segments, segmentSize, Math.max(1, area.columns - LABEL_COLUMNS), Math.max(1, area.rows - 4))
}

export function drawMap(map: SegmentMap, segmentSize: number, shading: Shading, columns: number): string[] {
  const cells = map.bands.flatMap((band) => band.cells)
  if (cells.length === 0) return ['The store has no segments yet.']
  const scale = SCALES[shading](cells.filter(holdsSegment))
  const perLine = Math.max(1, columns - LABEL_COLUMNS)
  const lines: string[] = []
  for (const band of map.bands) {
    for (let at = 0; at < band.cells.length; at += perLine) {
      const label = at === 0 ? band.name : String(at * map.slotsPerCell)
      const glyphs = band.cells.slice(at, at + perLine).map((cell) => MARKS[cell.state] ?? scale.glyph(cell))
      lines.push(`${dim(label.padStart(LABEL_COLUMNS - 1))} ${glyphs.join('')}`)
    }
  }
  return [...lines, '', ...wrapItems(legendOf(map, segmentSize, scale, cells), columns, '   ')]
}

/** The figures that go above a map. */
export function spaceItems(space: Space): string[] {
  const parts = SPACE_PARTS.filter(
    (part) => part !== 'other' && part !== 'index' && (part !== 'pinned' || space.pinnedBytes > 0),
  )
  const items = parts.map((part) => `${formatSize(space[`${part}Bytes`])} ${part}`)
  const archived = space.archivedBytes > 0 ? [`${formatSize(space.archivedBytes)} archived`] : []
  return [bold(`${formatSize(space.diskBytes)} on disk`), ...items, ...archived]
}
