import { checkStore } from '../../tools/check/check.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../command.js'
import { EXIT_FAILED } from '../failure.js'
import { printJson, printLines } from '../output.js'
import { withPhases } from '../phases.js'
import { subjectJson } from '../subjects.js'
import { describeCheck } from '../verdict.js'

export default defineCommand({
  command: 'check <dir>',
  describe: 'Verify every checksum, the indexes, the usage table and the tree of files',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .options({ json: JSON_FLAG })
      .example('$0 check data', 'Name whatever is damaged, and exit with 1 if that needs mending'),
  handler: ({ dir, json }) => runCheck(dir, json),
})

export async function runCheck(directory: string, json: boolean | undefined): Promise<void> {
  const report = await withPhases((onPhase) => checkStore(directory, onPhase))
  if (report.problems.length > 0) process.exitCode = EXIT_FAILED
  if (!json) return printLines(describeCheck(report))
  const [problems, harmless] = [report.problems, report.harmless].map((list) =>
    list.map((problem) => ({ ...problem, keys: problem.keys?.map(subjectJson) })),
  )
  await printJson({ ok: problems.length === 0, ...report, problems, harmless })
}
