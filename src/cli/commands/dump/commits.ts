import { commitsOf, type CommitView } from '../../../tools/inspect/commits.js'
import { type Column, table } from '../../../terminal/table.js'
import { formatTime } from '../../../terminal/units.js'
import { reportDamage } from '../../looking.js'
import { printResult } from '../../output.js'
import { withScan } from '../../scanning.js'

const COLUMNS: Column<CommitView>[] = [
  { title: 'commit', cell: ({ commit }) => String(commit), right: true },
  { title: 'time', cell: ({ timeMs }) => formatTime(timeMs) },
  { title: 'by', cell: ({ by }) => by },
  { title: 'parts on disk', cell: ({ partsOnDisk, parts }) => `${partsOnDisk}/${parts}`, right: true },
  { title: 'entries', cell: ({ entries }) => String(entries), right: true },
  { title: 'bytes', cell: ({ bytes }) => String(bytes), right: true },
]

export async function dumpCommits({ dir, json }: { dir: string; json?: boolean }): Promise<void> {
  const result = await withScan(dir, async (scan) => ({ commits: await commitsOf(scan), problems: scan.problems }))
  await printResult(json, result, ({ commits }) => table(COLUMNS, commits))
  reportDamage(result.problems)
}
