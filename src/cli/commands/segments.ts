import { POLICIES, type PolicyName } from '../../cleaner/policies.js'
import { isCleanable } from '../../cleaner/victims.js'
import { invalid } from '../../errors.js'
import { MAX_STREAMS } from '../../format/limits.js'
import { NO_SLOT, SEGMENT_STATES, type SegmentInfo } from '../../format/usage.js'
import type { Overview } from '../../tools/inspect/overview.js'
import { nextVictims, segmentsOverGoal, usagesOf } from '../../tools/inspect/plans.js'
import { holdsSegment } from '../../tools/inspect/rows.js'
import { type Column, paragraph, table } from '../../terminal/table.js'
import { counted, formatCount, formatShare, formatSize } from '../../terminal/units.js'
import { defineCommand, DIRECTORY, integerOption, JSON_FLAG, percentOption } from '../command.js'
import { look, POLICY_OPTION, SCAN_FLAG } from '../looking.js'
import { printResult } from '../output.js'
import { SHARD_OPTION } from '../settings.js'

interface Row extends SegmentInfo {
  liveShare: number
  /** Null if the segment cannot be cleaned now. */
  score: number | null
  /** Its place among the next victims, from 1. */
  victim: number | null
}

/** The score of a segment with nothing live. JSON has no infinity. */
const BEST_SCORE = Number.MAX_VALUE

/** The lowest comes first. */
const ORDERS = {
  slot: () => 0,
  id: ({ id }) => id,
  score: ({ score }) => -(score ?? -1),
  live: ({ liveBytes }) => liveBytes,
  age: ({ age }) => -age,
  moves: ({ moves }) => -moves,
} satisfies Record<string, (row: Row) => number>

function formatScore(score: number | null): string {
  if (score === null) return '-'
  if (score === BEST_SCORE) return '∞'
  return score < 100 ? score.toFixed(3) : formatCount(score)
}

const ifHeld =
  (cell: (row: Row) => string | number) =>
  (row: Row): string =>
    holdsSegment(row) ? String(cell(row)) : ''

const COLUMNS: Column<Row>[] = [
  { title: 'segment', cell: ({ id }) => String(id || '-'), right: true },
  { title: 'shard', cell: ({ shard }) => String(shard), right: true },
  { title: 'slot', cell: ({ slot }) => (slot === NO_SLOT ? '-' : String(slot)), right: true },
  { title: 'state', cell: ({ state, pinnedBytes }) => (pinnedBytes > 0 ? `${state},pinned` : state) },
  { title: 'stream', cell: ifHeld(({ stream }) => stream), right: true },
  { title: 'live', cell: ifHeld(({ liveBytes }) => formatSize(liveBytes)), right: true },
  { title: 'u', cell: ifHeld(({ liveShare }) => formatShare(liveShare)), right: true },
  { title: 'entries', cell: ifHeld(({ liveEntries, entries }) => `${liveEntries}/${entries}`), right: true },
  { title: 'age', cell: ifHeld(({ age }) => formatSize(age)), right: true },
  { title: 'moves', cell: ifHeld(({ moves }) => moves), right: true },
  { title: 'score', cell: ifHeld(({ score }) => formatScore(score)), right: true },
  { title: 'victim', cell: ({ victim }) => String(victim ?? ''), right: true },
]

function rowsOf(overview: Overview, policy: PolicyName): Row[] {
  const ranks = new Map(nextVictims(overview, policy).map(({ id }, at) => [id, at + 1]))
  return overview.segments.map((segment) => {
    const liveShare = segment.liveBytes / overview.segmentSize
    const row: Row = { liveShare, score: null, victim: ranks.get(segment.id) ?? null, ...segment }
    if (isCleanable(row)) row.score = row.liveEntries === 0 ? BEST_SCORE : POLICIES[policy].score(row)
    return row
  })
}

function outlook(overview: Overview, victims: number): string {
  if (overview.settings.appendOnly) return 'The store is append-only, so there are no victims.'
  if (victims === 0) return 'No segment is worth cleaning now.'
  const over = segmentsOverGoal(usagesOf(overview))
  const goal = over > 0 ? `${counted(over, 'segment')} over its space goal` : 'within its space goal, so it can wait'
  return `The cleaner would take ${counted(victims, 'victim')} next. The store is ${goal}.`
}

export default defineCommand({
  command: 'segments <dir>',
  describe: "List the usage table, with scores and the cleaner's next victims",
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .options({
        victims: { type: 'boolean', describe: 'Only the next victims, in their order' },
        policy: POLICY_OPTION,
        state: { choices: SEGMENT_STATES, requiresArg: true, describe: 'Only slots in this state' },
        shard: SHARD_OPTION,
        stream: integerOption('--stream', 'Only this stream', { max: MAX_STREAMS - 1 }),
        'min-live': percentOption('--min-live', 'Only segments at least this live'),
        'max-live': percentOption('--max-live', 'Only segments at most this live'),
        sort: {
          choices: Object.keys(ORDERS) as (keyof typeof ORDERS)[],
          requiresArg: true,
          describe: 'The best score, the least live, the oldest or the most moved comes first',
        },
        reverse: { type: 'boolean', describe: 'Turn the order round' },
        limit: integerOption('--limit', 'At most this many rows'),
        scan: SCAN_FLAG,
        json: JSON_FLAG,
      })
      .example('$0 segments data --victims', 'What will be cleaned next, and why?')
      .example('$0 segments data --sort age --limit 10', 'The ten oldest segments'),
  handler: (args) =>
    look(args, (overview) => {
      const { policy, state, shard, stream, minLive, maxLive, sort } = args
      const { segmentSize, shards, problems } = overview
      if (shard !== undefined && shard >= shards) {
        throw invalid(`There is no shard ${shard}. This store has ${counted(shards, 'shard')}, counted from 0.`)
      }
      const wantsSegments = !state && ((stream ?? minLive ?? maxLive) !== undefined || (sort ?? 'slot') !== 'slot')
      const isWanted = (row: Row): boolean =>
        (!wantsSegments || holdsSegment(row)) &&
        row.state === (state ?? row.state) &&
        row.shard === (shard ?? row.shard) &&
        row.stream === (stream ?? row.stream) &&
        row.liveShare >= (minLive ?? 0) &&
        row.liveShare <= (maxLive ?? 1)

      const all = rowsOf(overview, policy)
      const victims = all.filter(({ victim }) => victim).sort((a, b) => a.victim! - b.victim!)
      const rows = (args.victims ? victims : all).filter(isWanted)
      if (sort) rows.sort((a, b) => ORDERS[sort](a) - ORDERS[sort](b))
      if (args.reverse) rows.reverse()
      const { formula } = POLICIES[policy]
      const segments = rows.slice(0, args.limit)
      const result = { segmentSize, policy, formula, victims: victims.map(({ id }) => id), segments, problems }
      return printResult(args.json, result, () => [
        ...table(COLUMNS, segments),
        '',
        ...paragraph(`${policy} scores ${formula}; u is the live share, and age counts bytes written since.`),
        ...paragraph(outlook(overview, victims.length)),
      ])
    }),
})
