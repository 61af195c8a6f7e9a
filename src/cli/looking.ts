// What the commands that only look have in common.
import { DEFAULT_POLICY, POLICY_NAMES } from '../cleaner/policies.js'
import { isBehind, type Overview, readOverview } from '../tools/inspect/overview.js'
import type { OnProgress } from '../tools/inspect/scan.js'
import { type Progress, startProgress } from '../terminal/progress.js'
import { counted, formatCount } from '../terminal/units.js'
import { EXIT_FAILED } from './failure.js'
import { warn } from './output.js'

const MOST_PROBLEMS = 10

export const SCAN_FLAG = {
  type: 'boolean',
  describe: 'Count from the log instead of the checkpoint: slower, and always current',
} as const

/** The policy is the choice of whoever cleans, and is not saved with the store. */
export const POLICY_OPTION = {
  choices: POLICY_NAMES,
  default: DEFAULT_POLICY,
  requiresArg: true,
  describe: 'The policy to choose victims by',
}

/** Shows a bar while `read` reads summaries, if it does. */
export async function withScanProgress<T>(read: (onProgress: OnProgress) => T | Promise<T>): Promise<T> {
  let progress: Progress | undefined
  try {
    return await read((done, total) => (progress ??= startProgress('Reading', 'segments')).update(done, total))
  } finally {
    progress?.stop()
  }
}

/** Runs `show` on the overview of a store, and then says what casts doubt on it. */
export async function look(
  { dir, scan }: { dir: string; scan?: boolean },
  show: (overview: Overview) => Promise<void>,
): Promise<void> {
  const overview = await withScanProgress((onProgress) => readOverview(dir, { scan, onProgress }))
  await show(overview)
  if (isBehind(overview)) {
    const why = overview.owner ? `Process ${overview.owner.pid} does not answer` : 'The store was not closed'
    warn(`${why}, so writes after commit ${formatCount(overview.commit)} are left out. Add --scan to count them.`)
  }
  reportDamage(overview.problems)
}

/** Damage goes to standard error, after all that could be shown, and fails the command. */
export function reportDamage(problems: readonly string[]): void {
  if (problems.length === 0) return
  for (const problem of problems.slice(0, MOST_PROBLEMS)) warn(problem)
  const more = problems.length - MOST_PROBLEMS
  warn(`${more > 0 ? `And ${counted(more, 'more problem')}. ` : ''}Run "segstore check DIR" to see the extent.`)
  process.exitCode = EXIT_FAILED
}
