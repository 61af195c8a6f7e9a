import { escapeControls, escapeText } from '../../terminal/escape.js'
import { type Progress, startProgress } from '../../terminal/progress.js'
import { counted, formatCount } from '../../terminal/units.js'
import { type RepairReport, repairStore } from '../../tools/repair/repair.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../command.js'
import { printJson, printLines } from '../output.js'
import { subjectJson, subjectText } from '../subjects.js'
import { noteForeignOutput } from '../users.js'
import { attend, NEW_STORE_JOB } from '../waiting.js'

/** The lists can be long, so what matters most comes last. */
function* describe({ keys, lost, probablyLost, mayBeOutOfDate, notes }: RepairReport, to: string): Generator<string> {
  const lists = [
    ['may be out of date', mayBeOutOfDate],
    ['probably lost', probablyLost],
    ['lost', lost],
  ] as const
  for (const [label, subjects] of lists) for (const subject of subjects) yield `${label}: ${subjectText(subject)}`
  yield* notes.map(escapeControls)
  const counts = lists
    .filter(([, { length }]) => length > 0)
    .map(([label, { length }]) => `${formatCount(length)} ${label}`)
  const outcome = counts.length > 0 ? `; ${counts.reverse().join(', ')}` : ''
  yield `Salvaged ${counted(keys, 'key')} into ${escapeText(to)}${outcome}. The original is unchanged.`
}

export default defineCommand({
  command: 'repair <dir>',
  describe: 'Salvage all that can be read into a new store',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .options({
        to: { ...DIRECTORY, requiresArg: true, describe: 'A new or empty directory' },
        archive: { type: 'string', requiresArg: true, describe: "The archive's URL, if both checkpoints are gone" },
        endpoint: { type: 'string', requiresArg: true, implies: 'archive', describe: "That archive's endpoint" },
        region: { type: 'string', requiresArg: true, implies: 'archive', describe: "That archive's region" },
        json: JSON_FLAG,
      })
      .example('$0 repair data --to salvaged > losses.txt', 'Salvage a store, and keep the list of what is lost'),
  async handler({ dir, to, archive, endpoint, region, json }) {
    const reading = startProgress('Reading', 'segments')
    let copying: Progress | undefined
    const report = await attend({ ...NEW_STORE_JOB, dir, needsLock: true }, (signal) =>
      repairStore(dir, to, {
        archive: archive === undefined ? undefined : { url: archive, endpoint, region },
        signal,
        onSurveyed: (done, total) => reading.update(done, total),
        onProgress(done, total) {
          if (!copying) reading.stop()
          ;(copying ??= startProgress('Salvaging', 'entries')).update(done, total)
        },
      }),
    ).finally(() => (copying ?? reading).stop())
    noteForeignOutput(dir, to)
    if (!json) return printLines(describe(report, to))
    const [lost, probablyLost, mayBeOutOfDate] = [report.lost, report.probablyLost, report.mayBeOutOfDate].map((list) =>
      list.map(subjectJson),
    )
    await printJson({ ...report, lost, probablyLost, mayBeOutOfDate })
  },
})
