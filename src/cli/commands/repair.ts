import { escapeControls, escapeText } from '../../terminal/escape.js'
import { counted, formatCount } from '../../terminal/units.js'
import { isBeingBuilt } from '../../tools/new-store.js'
import { repairInPlace, type RepairReport, repairStore } from '../../tools/repair/repair.js'
import type { Subject } from '../../tools/subjects.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../command.js'
import { UsageError } from '../failure.js'
import { printJson, printLines } from '../output.js'
import { withPhases } from '../phases.js'
import { subjectJson, subjectText } from '../subjects.js'
import { noteForeignOutput } from '../users.js'
import { lossParts } from '../verdict.js'
import { attend, newStoreJob } from '../waiting.js'
import { runCheck } from './check.js'

/** The lists can be long, so what matters most comes last. */
function* describe(report: RepairReport, to: string): Generator<string> {
  const { keys, losses, lost, probablyLost, mayBeOutOfDate, notes } = report
  const lists = [
    ['may be out of date', mayBeOutOfDate],
    ['probably lost', probablyLost],
    ['lost', lost],
  ] as const
  for (const [label, subjects] of lists) for (const subject of subjects) yield `${label}: ${subjectText(subject)}`
  yield* notes.map(escapeControls)
  const parts = [`Salvaged ${counted(keys, 'key')} into ${escapeText(to)}`, ...lossParts(losses)]
  if (parts.length === 1 && lost.length === 0) parts.push('none lost')
  if (mayBeOutOfDate.length > 0) parts.push(`${formatCount(mayBeOutOfDate.length)} may be out of date`)
  yield `${parts.join('; ')}. The original is unchanged.`
}

function* asJson(subjects: Iterable<Subject>): Generator<ReturnType<typeof subjectJson>> {
  for (const subject of subjects) yield subjectJson(subject)
}

async function rebuildAndCheck(dir: string, json: boolean | undefined): Promise<void> {
  const job = { dir, needsLock: true, ifInterrupted: 'Nothing is lost. Run it again.' }
  await withPhases((onPhase) => attend(job, () => repairInPlace(dir, onPhase)))
  if (!json) await printLines(['Rebuilt the index, the usage table and the checkpoints from the log.'])
  await runCheck(dir, json)
}

export default defineCommand({
  command: 'repair <dir>',
  describe: 'Salvage all that can be read into a new store, or rebuild what follows from the log',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .options({
        to: { type: 'string', requiresArg: true, describe: 'A new or empty directory' },
        'in-place': {
          type: 'boolean',
          conflicts: ['to', 'archive'],
          describe: 'Rebuild the index, the usage table and the checkpoints, then check',
        },
        archive: { type: 'string', requiresArg: true, describe: "The archive's URL, if both checkpoints are gone" },
        endpoint: { type: 'string', requiresArg: true, implies: 'archive', describe: "That archive's endpoint" },
        region: { type: 'string', requiresArg: true, implies: 'archive', describe: "That archive's region" },
        json: JSON_FLAG,
      })
      .example('$0 repair data --to salvaged > losses.txt', 'Salvage a store, and keep the list of what is lost')
      .example('$0 repair data --in-place', 'Mend what "segstore check" says can be mended without loss'),
  async handler({ dir, to, inPlace, archive: url, endpoint, region, json }) {
    if (inPlace) return rebuildAndCheck(dir, json)
    if (to === undefined)
      throw new UsageError('Give --to NEW or --in-place. "segstore check DIR" says which is needed.')
    const archive = url === undefined ? undefined : { url, endpoint, region }
    const job = { ...newStoreJob(() => isBeingBuilt(to)), dir, needsLock: true }
    const report = await withPhases((onPhase) =>
      attend(job, (signal) => repairStore(dir, to, { archive, signal, onPhase })),
    )
    noteForeignOutput(dir, to)
    if (!json) return printLines(describe(report, to))
    const [lost, probablyLost, mayBeOutOfDate] = [report.lost, report.probablyLost, report.mayBeOutOfDate].map(asJson)
    await printJson({ ...report, lost, probablyLost, mayBeOutOfDate })
  },
})
