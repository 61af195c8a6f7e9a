import type { Activity } from '../tools/inspect/activity.js'
import type { Overview } from '../tools/inspect/overview.js'
import { colours } from '../terminal/colour.js'
import { escapeControls, escapeText } from '../terminal/escape.js'
import { wrapItems } from '../terminal/table.js'
import { counted, formatShare, formatSize, formatTime } from '../terminal/units.js'
import { type Area, drawMap, fitMap, type Shading, spaceItems } from './draw-map.js'

export interface Sample {
  timeMs: number
  overview: Overview
  activity: Activity
}

export const TREND_COLUMNS = 24
const BARS = [...' ▁▂▃▄▅▆▇█']
const { bold, dim, red, cyan } = colours

const perSecond = (bytes: number): string => `${formatSize(bytes)}/s`

function trend(values: number[], most = Math.max(...values)): string {
  const bars = values.map((value) => BARS[value === 0 ? 0 : Math.ceil((8 * value) / most)])
  return cyan(bars.join('').padStart(TREND_COLUMNS))
}

function whoOf({ owner, daemonPid, source }: Overview): string[] {
  const who = owner ? `owner ${owner.pid} (${owner.role}${source === 'owner' ? '' : ', not answering'})` : 'no owner'
  return [who, daemonPid ? `daemon ${daemonPid}` : 'no daemon']
}

/** The whole screen. `history` ends with the activity now. */
export function drawTop(overview: Overview, history: Activity[], shading: Shading, { columns, rows }: Area): string[] {
  const { directory, keys, space, segments, segmentSize, problems } = overview
  const now = history[history.length - 1]
  const gauge = (name: string, value: string, bars: string, note: string): string =>
    `${dim(name.padEnd(8))} ${bold(value.padStart(12))}  ${bars}  ${note}`
  const trendOf = (name: keyof Activity, most?: number): string =>
    trend(
      history.map((each) => each[name]),
      most,
    )
  const goal =
    now.segmentsOverGoal > 0 ? `${counted(now.segmentsOverGoal, 'segment')} over the goal` : 'within the goal'
  const above = [
    ...wrapItems([bold(escapeText(directory)), counted(keys, 'key'), ...whoOf(overview)], columns, '   '),
    ...wrapItems(spaceItems(space), columns, '   '),
    ...problems.slice(0, 1).map((problem) => red(escapeControls(problem))),
    '',
    gauge(
      'writing',
      perSecond(now.userBytesPerSecond),
      trendOf('userBytesPerSecond'),
      `${perSecond(now.diskBytesPerSecond)} to disk`,
    ),
    gauge(
      'cleaning',
      perSecond(now.movedBytesPerSecond),
      trendOf('movedBytesPerSecond'),
      `${now.segmentsCleanedPerSecond.toFixed(1)} segments/s freed`,
    ),
    gauge('backlog', formatShare(now.backlog), trendOf('backlog', 1), goal),
    '',
  ]
  const map = fitMap(segments, segmentSize, { columns, rows: rows - above.length - 1 })
  return [...above, ...drawMap(map, segmentSize, shading, columns), dim('l live share   a age   s stream   q quit')]
}

const logLine = (time: string, ...cells: string[]): string =>
  time.padEnd(20) + cells.map((cell) => cell.padStart(13)).join('')

export const LOG_HEADING = logLine('time', 'writing', 'to disk', 'cleaning', 'backlog', 'on disk', 'live')

/** One line of the log that stands in for the screen in a pipe. */
export function logLineOf({ timeMs, activity, overview: { space } }: Sample): string {
  const rates = [activity.userBytesPerSecond, activity.diskBytesPerSecond, activity.movedBytesPerSecond].map(perSecond)
  const sizes = [space.diskBytes, space.liveBytes].map(formatSize)
  return logLine(formatTime(timeMs).replace(/\.\d+/, ''), ...rates, formatShare(activity.backlog), ...sizes)
}
