import type { Settings } from '../../format/store-state.js'
import { SEGMENT_STATES } from '../../format/usage.js'
import { explain } from '../../tools/inspect/explain.js'
import { type Overview, writeAmplification } from '../../tools/inspect/overview.js'
import { groupBy } from '../../tools/inspect/rows.js'
import { type Space, SPACE_PARTS } from '../../tools/inspect/space.js'
import { tableLabel } from '../../tools/inspect/table-label.js'
import { colours } from '../../terminal/colour.js'
import { escapeText } from '../../terminal/escape.js'
import { alignCells, paragraph, table } from '../../terminal/table.js'
import { counted, formatCount, formatDuration, formatShare, formatSize } from '../../terminal/units.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../command.js'
import { look, SCAN_FLAG } from '../looking.js'
import { printResult } from '../output.js'
import { shardTable } from '../shard-table.js'

const BAR_COLUMNS = 20
const MOST_TABLES = 10
const { bold, dim, green, red, magenta, cyan } = colours

const PARTS: Record<(typeof SPACE_PARTS)[number], [paint: (text: string) => string, meaning: string]> = {
  live: [green, 'current keys and values'],
  dead: [red, 'old versions and padding'],
  pinned: [magenta, 'old versions that readers or history keep'],
  free: [dim, 'room for the next writes'],
  index: [cyan, 'where each key lies'],
  other: [dim, 'checkpoints and other files'],
}

function spaceLines(space: Space): string[] {
  const rows = SPACE_PARTS.filter((part) => part !== 'index' || space.indexBytes > 0).map((part) => {
    const [paint, meaning] = PARTS[part]
    const bytes = space[`${part}Bytes`]
    const share = Math.min(1, bytes / Math.max(1, space.diskBytes))
    const bar = paint('█'.repeat(Math.round(share * BAR_COLUMNS)))
    return [`  ${part}`, formatSize(bytes), formatShare(share), bar, dim(meaning)]
  })
  return alignCells(rows, [false, true, true])
}

function limitsOf({ maxBytes, maxGarbage, maxShardBytes, appendOnly }: Settings): string {
  const cap = maxBytes === null ? `no cap, maxGarbage ${maxGarbage}` : `maxBytes ${formatSize(maxBytes)}`
  return [cap, maxShardBytes && `maxShardBytes ${formatSize(maxShardBytes)}`, appendOnly && 'append-only']
    .filter(Boolean)
    .join(', ')
}

function historyOf({ history, settings }: Overview): string {
  const { segments, keptBytes, afterCommit, afterMs } = history
  const age = afterMs === null ? '' : ` (${formatDuration(Math.max(0, Date.now() - afterMs))} ago)`
  const reach = afterCommit === 0 ? 'all changes' : `changes after commit ${formatCount(afterCommit)}${age}`
  const spared = settings.history ? `spares ${formatDuration(settings.history)}` : 'spared for readers'
  return `${reach}; ${spared}: ${formatSize(keptBytes)} in ${counted(segments, 'segment')}`
}

function factsOf(overview: Overview): string[][] {
  const { segments, segmentSize, shards, settings, counters, checkpoint, owner, daemonPid, space } = overview
  const states = groupBy(segments, ({ state }) => state)
  const counts = SEGMENT_STATES.filter((state) => states.has(state)).map(
    (state) => `${formatCount(states.get(state)!.length)} ${state}`,
  )
  const layout = [
    ['layout', `${counted(shards, 'shard')}, segments of ${formatSize(segmentSize)}, format ${overview.format}`],
    ['slots', counts.join(', ') || 'none'],
  ]
  if (!checkpoint) return [...layout, ['checkpoint', red('lost')]]
  const { userBytesWritten, diskBytesWritten, segmentsCleaned, movedBytes } = counters
  const amplification = writeAmplification(counters)
  const written = `${formatSize(userBytesWritten)} by users, ${formatSize(diskBytesWritten)} to disk`
  const saved = `commit ${formatCount(checkpoint.commit)}, ${formatDuration(Math.max(0, Date.now() - checkpoint.timeMs))} ago`
  return [
    ...layout,
    ...(settings.archive
      ? [['archive', `${formatSize(space.archivedBytes)} in ${escapeText(settings.archive.url)}`]]
      : []),
    ['limits', limitsOf(settings)],
    ...(settings.history || overview.history.segments > 0 ? [['history', historyOf(overview)]] : []),
    ['written', amplification ? `${written}: write amplification ${amplification.toFixed(2)}` : written],
    ['cleaned', `${counted(segmentsCleaned, 'segment')}, by moving ${formatSize(movedBytes)}`],
    ['owner', owner ? `process ${owner.pid} (${owner.role})` : 'none'],
    ['daemon', daemonPid ? `process ${daemonPid}` : 'none'],
    ['checkpoint', checkpoint.closed ? `${saved}, at close` : saved],
  ]
}

function* describe(directory: string, overview: Overview, why: string): Generator<string> {
  const { space, keys } = overview
  yield `${bold(escapeText(directory))}: ${formatSize(space.diskBytes)} on disk, ${counted(keys, 'key')}`
  yield* ['', ...spaceLines(space), '', ...paragraph(why), '']
  yield* alignCells(factsOf(overview).map(([name, fact]) => [dim(name), fact]))
  const shards = shardTable(overview.layout)
  if (shards.length > 0) yield* ['', ...shards]
  const tables = overview.tables.filter(({ liveBytes }) => liveBytes > 0)
  if (tables.length === 0) return
  yield ''
  yield* table(
    [
      { title: tables.length > MOST_TABLES ? 'largest tables' : 'table', cell: ({ name }) => tableLabel(name) },
      { title: 'keys', cell: ({ keys }) => formatCount(keys), right: true },
      { title: 'live', cell: ({ liveBytes }) => formatSize(liveBytes), right: true },
    ],
    tables.slice(0, MOST_TABLES),
  )
}

export default defineCommand({
  command: 'info <dir>',
  describe: 'Say where the bytes are, and what would shrink the store',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .options({ scan: SCAN_FLAG, json: JSON_FLAG })
      .example('$0 info data', 'Find out why the store is as big as it is')
      .example('$0 info data --json | jq .deadBytes', 'Watch the garbage from a script'),
  handler: (args) =>
    look(args, (overview) => {
      const { directory, space, counters, segments, ...rest } = overview
      const why = explain(overview)
      const slots = Object.fromEntries(
        [...groupBy(segments, ({ state }) => state)].map(([state, rows]) => [state, rows.length]),
      )
      const result = {
        directory,
        why,
        ...space,
        ...counters,
        writeAmplification: writeAmplification(counters),
        slots,
        ...rest,
      }
      return printResult(args.json, result, () => describe(args.dir, overview, why))
    }),
})
