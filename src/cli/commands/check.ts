import { escapeControls } from '../../terminal/escape.js'
import { startProgress } from '../../terminal/progress.js'
import { counted, formatSize } from '../../terminal/units.js'
import { type CheckReport, checkStore } from '../../tools/check/check.js'
import type { Problem } from '../../tools/check/problem.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../command.js'
import { EXIT_FAILED } from '../failure.js'
import { printJson, printLines } from '../output.js'
import { subjectJson, subjectText } from '../subjects.js'

const SALVAGE = 'Salvage the store with "segstore repair DIR --to NEW".'
const REMEDIES: Record<Problem['kind'], string> = {
  checkpoint: 'The next open for writing mends a checkpoint from its other copy.',
  file: SALVAGE,
  summary: SALVAGE,
  tree: SALVAGE,
  value: 'Overwrite or delete the keys of damaged values; other keys are not affected.',
  'old value': 'A damaged old version loses nothing, and goes when its segment is cleaned.',
  header: 'A damaged header loses nothing, and goes when its segment is cleaned.',
  table: 'Run "segstore copy DIR NEW", which parts the tables, then delete from each the keys of the other.',
  bits: SALVAGE,
  index: 'A damaged index loses nothing. Close the store and remove its "index" directory; the next open rebuilds it.',
  usage: 'Run "segstore copy DIR NEW", which counts the usage table anew.',
}

function* describe({ segments, entries, bytes, problems, skipped }: CheckReport): Generator<string> {
  for (const { kind, place, message, keys = [] } of problems) {
    const where = place ? `shard ${place.shard}, segment ${place.segment}, offset ${place.offset}: ` : ''
    yield where + escapeControls(message)
    for (const key of keys) yield `  ${kind === 'summary' ? 'probably ' : ''}${subjectText(key)}`
  }
  yield* skipped.map(escapeControls)
  const outcome = problems.length === 0 ? 'no damage' : counted(problems.length, 'problem')
  yield `Checked ${counted(entries, 'entry', 'entries')} in ${counted(segments, 'segment')} (${formatSize(bytes)}): ${outcome}.`
  const remedies = new Set(problems.map(({ kind }) => REMEDIES[kind]))
  yield* remedies.has(SALVAGE) ? [SALVAGE] : remedies
}

export default defineCommand({
  command: 'check <dir>',
  describe: 'Verify every checksum, the usage table and the tree of files',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .options({ json: JSON_FLAG })
      .example('$0 check data', 'Name whatever is damaged, and exit with 1 if anything is'),
  async handler({ dir, json }) {
    const progress = startProgress('Checking')
    const report = await checkStore(dir, (done, total) => progress.update(done, total)).finally(() => progress.stop())
    if (report.problems.length > 0) process.exitCode = EXIT_FAILED
    const problems = report.problems.map((problem) => ({ ...problem, keys: problem.keys?.map(subjectJson) }))
    await (json ? printJson({ ok: problems.length === 0, ...report, problems }) : printLines(describe(report)))
  },
})
