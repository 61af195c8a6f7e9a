import type { CleanReport } from '../../cleaner/clean.js'
import { DEFAULT_THRESHOLD } from '../../cleaner/victims.js'
import { startProgress } from '../../terminal/progress.js'
import { counted, formatSize } from '../../terminal/units.js'
import { cleanStore } from '../../tools/upkeep.js'
import { defineCommand, DIRECTORY, integerOption, interruption, JSON_FLAG, parsedOption } from '../command.js'
import { printResult } from '../output.js'

function parsePercent(typed: string): number {
  const percent = Number(/^(\d*\.?\d+)%?$/.exec(typed)?.[1])
  if (percent <= 100) return percent / 100
  throw new Error(`"${typed}" is not a percentage from 0 to 100.`)
}

function describe(report: CleanReport): string[] {
  const { dryRun, segmentsCleaned, movedBytes, freedBytes, diskBytesBefore, diskBytesAfter } = report
  const [before, after] = [formatSize(diskBytesBefore), formatSize(diskBytesAfter)]
  if (segmentsCleaned === 0 && freedBytes === 0) return [`Nothing is worth cleaning. The store takes ${after}.`]
  const [segments, moved, freed] = [counted(segmentsCleaned, 'segment'), formatSize(movedBytes), formatSize(freedBytes)]
  return dryRun
    ? [`Would clean ${segments}, move ${moved} and free ${freed}: from ${before} to ${after}. These are estimates.`]
    : [`Cleaned ${segments}, moved ${moved} and freed ${freed}: from ${before} to ${after}.`]
}

export default defineCommand({
  command: 'clean <dir>',
  describe: 'Reclaim dead space, and shrink the files',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .options({
        'dry-run': { type: 'boolean', describe: 'Change nothing; estimate what would move and be freed' },
        threshold: parsedOption(
          '--threshold',
          `Clean segments of which at least this percentage is dead (${DEFAULT_THRESHOLD * 100})`,
          parsePercent,
        ),
        shard: integerOption('--shard', 'Only this shard'),
        json: JSON_FLAG,
      })
      .example('$0 clean data --dry-run', 'See what cleaning would give')
      .example('$0 clean data --threshold 50', 'Clean only segments that are at least half dead'),
  async handler({ dir, dryRun, threshold, shard, json }) {
    const signal = interruption()
    const progress = startProgress('Cleaning', 'segments')
    const report = await cleanStore(dir, {
      dryRun,
      threshold,
      shard,
      signal,
      onProgress: ({ segmentsCleaned, segmentsToClean }) => progress.update(segmentsCleaned, segmentsToClean),
    }).finally(() => progress.stop())
    if (json || !signal.aborted || report.segmentsCleaned > 0) await printResult(json, report, describe)
    if (signal.aborted) throw new Error('Interrupted. What was cleaned stays cleaned; run it again for the rest.')
  },
})
