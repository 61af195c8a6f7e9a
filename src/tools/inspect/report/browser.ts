// The page's script. The compiled file is copied into the page, so it can import only types.
import type { SegmentInfo } from '../../../format/usage.js'
import type { Canvas, PageWindow, Pen } from './dom.js'
import type { PackedTable } from './pack.js'

declare const window: PageWindow

export interface PageData {
  segmentSize: number
  /** Segment ids, the first to be cleaned first. */
  victims: number[]
  table: PackedTable
}

/** A line of cells: `count` segments from index `first`, drawn `top` pixels down. */
interface Line {
  first: number
  count: number
  top: number
  title?: string
}

const MAP_HEIGHT = 400
const TITLE_HEIGHT = 30
const MOST_TITLED_SHARDS = 8
const CELL_SIZES = [56, 44, 36, 30, 24, 20, 16, 14, 12, 10, 8, 6, 5, 4, 3, 2]
/** The style sheet has this many of --live-N and --age-N. */
const SHADES = 10

async function unpack({ rows, columns, states, base64 }: PackedTable): Promise<SegmentInfo[]> {
  const deflated = new Blob([Uint8Array.from(atob(base64), (char) => char.charCodeAt(0))])
  const inflated = new Response(deflated.stream().pipeThrough(new DecompressionStream('deflate')))
  const planes = new Uint8Array(await inflated.arrayBuffer())
  const double = new DataView(new ArrayBuffer(8))
  return Array.from({ length: rows }, (_, row) => {
    const segment: Record<string, number | string> = {}
    columns.forEach((name, column) => {
      for (let byte = 0; byte < 8; byte++) double.setUint8(byte, planes[(column * 8 + byte) * rows + row])
      segment[name] = name === 'state' ? states[double.getFloat64(0)] : double.getFloat64(0)
    })
    return segment as unknown as SegmentInfo
  })
}

const { document } = window
const data = JSON.parse(document.querySelector('#data').textContent) as PageData
const segments = await unpack(data.table)
const oldest = segments.reduce((most, { age }) => Math.max(most, age), 1)
const indexOfId = new Map(segments.map(({ id }, index) => [id, index]))
const victims = data.victims.map((id) => indexOfId.get(id) ?? 0)
const section = document.querySelector('#map')
const canvas = document.querySelector<Canvas>('#map canvas')
let lines: Line[] = []
let cellSize = 0
let selected = victims[0] ?? 0

function layOut(size: number): Line[] {
  const perLine = Math.max(1, Math.floor(canvas.clientWidth / size))
  const apart = segments.every(({ shard }) => shard < MOST_TITLED_SHARDS)
  const titleOf = ({ shard, slot }: SegmentInfo): string =>
    slot < 0 ? 'Archive' : apart ? `Shard ${shard}` : 'All shards'
  const laid: Line[] = []
  let band = ''
  segments.forEach((segment, first) => {
    const last = laid.at(-1)
    const top = last ? last.top + size : 0
    const title = titleOf(segment)
    if (title !== band) laid.push({ first, count: 1, top: top + TITLE_HEIGHT, title })
    else if (last && last.count < perLine) last.count++
    else laid.push({ first, count: 1, top })
    band = title
  })
  return laid
}

const mapHeight = (): number => (lines.at(-1)?.top ?? 0) + cellSize

function chooseLayout(): void {
  const roomy = (size: number): boolean => segments.length * size * size <= canvas.clientWidth * MAP_HEIGHT
  for (const size of CELL_SIZES.filter((size) => size === CELL_SIZES.at(-1) || roomy(size))) {
    cellSize = size
    lines = layOut(size)
    const titles = lines.filter(({ title }) => title).length
    if (mapHeight() - titles * TITLE_HEIGHT <= MAP_HEIGHT) return
  }
}

function place(index: number): { row: number; column: number; x: number; y: number } {
  const row = lines.findLastIndex(({ first }) => first <= index)
  const column = index - lines[row].first
  return { row, column, x: column * cellSize, y: lines[row].top }
}

function colourName({ state, stream, age, liveBytes, writtenBytes }: SegmentInfo): string {
  const shade = (level: number): number => Math.max(0, Math.min(SHADES - 1, level))
  if (state === 'clean' || state === 'retired' || state === 'damaged') return state
  if (section.dataset.by === 'stream') return `stream-${stream % 12}`
  if (section.dataset.by === 'age') return `age-${shade(SHADES - 1 + Math.ceil(Math.log2(age / oldest)))}`
  const size = state === 'active' ? Math.max(1, writtenBytes) : data.segmentSize
  return `live-${shade(Math.floor((liveBytes / size) * SHADES))}`
}

const cellGap = (): number => (cellSize >= 24 ? 3 : cellSize >= 12 ? 2 : cellSize >= 5 ? 1 : 0)

function drawCell(pen: Pen, x: number, y: number, share: number): void {
  const side = cellSize - cellGap()
  if (cellSize < 8) return pen.fillRect(x, y, side, side)
  const height = Math.max(3, side * share)
  pen.beginPath()
  pen.roundRect(x, y + side - height, side, height, side / 6)
  pen.fill()
}

function drawDot(pen: Pen, index: number, radius: number): void {
  const { x, y } = place(index)
  const middle = (cellSize - cellGap()) / 2
  pen.lineWidth = 2.5
  pen.beginPath()
  pen.arc(x + middle, y + middle, radius, 0, 2 * Math.PI)
  pen.stroke()
  pen.fill()
}

function draw(): void {
  chooseLayout()
  const ratio = window.devicePixelRatio
  canvas.style.height = `${mapHeight()}px`
  canvas.width = canvas.clientWidth * ratio
  canvas.height = mapHeight() * ratio
  const style = window.getComputedStyle(canvas)
  const palette: Record<string, string> = {}
  const colour = (name: string): string => (palette[name] ??= style.getPropertyValue(`--${name}`))
  const pen = canvas.getContext('2d')
  pen.scale(ratio, ratio)
  pen.font = `12px ${style.getPropertyValue('font-family')}`
  for (const { first, count, top, title } of lines) {
    pen.fillStyle = colour('muted')
    if (title) pen.fillText(title, 0, top - 7)
    segments.slice(first, first + count).forEach((segment, column) => {
      const active = segment.state === 'active'
      pen.fillStyle = colour('clean')
      if (active) drawCell(pen, column * cellSize, top, 1)
      pen.fillStyle = colour(colourName(segment))
      drawCell(pen, column * cellSize, top, active ? segment.writtenBytes / data.segmentSize : 1)
    })
  }
  pen.strokeStyle = colour('card')
  pen.fillStyle = colour('victim')
  for (const index of victims) drawDot(pen, index, Math.max(2.5, cellSize / 7))
  pen.fillStyle = colour('damaged')
  // A small cell is lost among the others.
  if (cellSize < 10) segments.forEach(({ state }, index) => state === 'damaged' && drawDot(pen, index, 5))
  select(selected)
}

function sizeText(bytes: number): string {
  const power = Math.max(0, Math.floor(Math.log2(bytes) / 10))
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'][power]}`
}

function detailsOf(segment: SegmentInfo, rank: number): Record<string, string> {
  const count = (value: number): string => value.toLocaleString('en')
  const place = `shard ${segment.shard}, ${segment.slot < 0 ? 'archive' : `slot ${segment.slot}`}`
  if (segment.id === 0) return { name: 'Empty slot', place, state: segment.state }
  return {
    name: `Segment ${segment.id}`,
    place,
    state: rank < 0 ? segment.state : `${segment.state}, victim ${rank + 1}`,
    live: `${sizeText(segment.liveBytes)} · ${Math.round((100 * segment.liveBytes) / data.segmentSize)}%`,
    written: sizeText(segment.writtenBytes),
    pinned: sizeText(segment.pinnedBytes),
    entries: `${count(segment.liveEntries)} of ${count(segment.entries)}`,
    age: sizeText(segment.age),
    stream: String(segment.stream),
    moves: String(segment.moves),
  }
}

function select(index: number): void {
  selected = Math.max(0, Math.min(segments.length - 1, index))
  const { x, y } = place(selected)
  const side = `${cellSize - cellGap()}px`
  Object.assign(document.querySelector('#cursor').style, { left: `${x}px`, top: `${y}px`, width: side, height: side })
  const details = detailsOf(segments[selected], victims.indexOf(selected))
  for (const field of document.querySelectorAll('[data-field]')) field.textContent = details[field.dataset.field] ?? '–'
}

function linesAway(distance: number): number {
  const { row, column } = place(selected)
  const line = lines[Math.max(0, Math.min(lines.length - 1, row + distance))]
  return line.first + Math.min(column, line.count - 1)
}

const KEYS: Record<string, (() => number) | undefined> = {
  ArrowLeft: () => selected - 1,
  ArrowRight: () => selected + 1,
  ArrowUp: () => linesAway(-1),
  ArrowDown: () => linesAway(1),
  PageUp: () => linesAway(-10),
  PageDown: () => linesAway(10),
  Home: () => 0,
  End: () => Infinity,
  n: () => victims[(victims.indexOf(selected) + 1) % victims.length] ?? selected,
}

function listen(): void {
  canvas.addEventListener('keydown', (event) => {
    const target = KEYS[event.key] ?? KEYS[event.key.toLowerCase()]
    if (!target || event.altKey || event.ctrlKey || event.metaKey) return
    event.preventDefault()
    select(target())
  })
  for (const type of ['pointermove', 'pointerdown']) {
    canvas.addEventListener(type, ({ offsetX, offsetY }) => {
      const line = lines.find(({ top }) => offsetY >= top && offsetY < top + cellSize)
      const column = Math.floor(offsetX / cellSize)
      if (line && column >= 0 && column < line.count) select(line.first + column)
    })
  }
  for (const choice of document.querySelectorAll('#map input')) {
    choice.addEventListener('change', () => {
      section.dataset.by = choice.dataset.by
      draw()
    })
  }
  window.addEventListener('resize', draw)
  window.matchMedia('(prefers-color-scheme: dark)').addEventListener('change', draw)
}

if (segments.length > 0) {
  listen()
  draw()
}
