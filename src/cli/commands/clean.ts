import type { CleanReport } from '../../cleaner/clean.js'
import { DEFAULT_THRESHOLD } from '../../cleaner/victims.js'
import { invalid } from '../../errors.js'
import { withStore } from '../../session/client/reach.js'
import type { PurgeReport } from '../../store/session.js'
import { startProgress } from '../../terminal/progress.js'
import { counted, formatSize } from '../../terminal/units.js'
import { cleanStore } from '../../tools/upkeep.js'
import { defineCommand, DIRECTORY, JSON_FLAG, percentOption } from '../command.js'
import { printResult } from '../output.js'
import { SHARD_OPTION } from '../settings.js'
import { attend } from '../waiting.js'

function describe(report: CleanReport): string[] {
  const { dryRun, segmentsCleaned, movedBytes, freedBytes, diskBytesBefore, diskBytesAfter } = report
  const [before, after] = [formatSize(diskBytesBefore), formatSize(diskBytesAfter)]
  if (segmentsCleaned === 0 && freedBytes === 0) return [`Nothing is worth cleaning. The store takes ${after}.`]
  const [segments, moved, freed] = [counted(segmentsCleaned, 'segment'), formatSize(movedBytes), formatSize(freedBytes)]
  return dryRun
    ? [`Would clean ${segments}, move ${moved} and free ${freed}: from ${before} to ${after}. These are estimates.`]
    : [`Cleaned ${segments}, moved ${moved} and freed ${freed}: from ${before} to ${after}.`]
}

function describePurge({ segmentsCleaned, movedBytes, archiveObjectsKept }: PurgeReport): string[] {
  const work = `Cleaned ${counted(segmentsCleaned, 'segment')} and moved ${formatSize(movedBytes)}.`
  const done = `No file of the store holds deleted, overwritten or expired data any more. ${work}`
  if (archiveObjectsKept === 0) return [done]
  const kept = `The archive still has ${counted(archiveObjectsKept, 'object')} that may.`
  return [done, `${kept} Its retention keeps them, or a backup or a copy: see "segstore archive DIR".`]
}

async function purge(dir: string, json: boolean | undefined): Promise<void> {
  const soFar = (): string => 'Deleted data may still be in the files.'
  await printResult(json, await attend({ dir, soFar }, () => withStore(dir, (store) => store.purge())), describePurge)
}

export default defineCommand({
  command: 'clean <dir>',
  describe: 'Reclaim dead space, and shrink the files',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .options({
        'dry-run': { type: 'boolean', describe: 'Change nothing; estimate what would move and be freed' },
        threshold: percentOption(
          '--threshold',
          `Clean segments that are at least this dead (${DEFAULT_THRESHOLD * 100}%)`,
        ),
        shard: SHARD_OPTION,
        purge: { type: 'boolean', describe: 'Instead, erase all deleted, overwritten and expired data for good' },
        json: JSON_FLAG,
      })
      .example('$0 clean data --dry-run', 'See what cleaning would give')
      .example('$0 clean data --threshold 50%', 'Clean only segments that are at least half dead')
      .example('$0 clean data --purge', 'Leave no trace of what was deleted'),
  async handler({ dir, dryRun, threshold, shard, purge: purges, json }) {
    if (purges && (dryRun || threshold !== undefined || shard !== undefined))
      throw invalid('--purge erases in the whole store, so it takes no --dry-run, --threshold or --shard.')
    if (purges) return purge(dir, json)
    const progress = startProgress('Cleaning', 'segments')
    let cleaned = 0
    const soFar = (): string =>
      cleaned > 0 && !dryRun ? `Cleaned ${counted(cleaned, 'segment')} so far; run it again for the rest.` : ''
    const [report, wasInterrupted] = await attend({ dir, soFar, stopsItself: true }, async (signal) => {
      const report = await cleanStore(dir, {
        ...{ dryRun, threshold, shard, signal },
        onProgress: ({ segmentsCleaned, segmentsToClean }) =>
          progress.update((cleaned = segmentsCleaned), segmentsToClean),
      })
      return [report, signal.aborted] as const
    }).finally(() => progress.stop())
    if (json || !wasInterrupted || report.segmentsCleaned > 0) await printResult(json, report, describe)
    if (wasInterrupted) throw new Error('Interrupted. What was cleaned stays cleaned; run it again for the rest.')
  },
})
