// How `check` and `repair` word what they found, what is lost, and what to do.
import { escapeControls } from '../terminal/escape.js'
import { counted, formatCount, formatSize } from '../terminal/units.js'
import type { CheckReport } from '../tools/check/check.js'
import type { Problem, Remedy } from '../tools/check/problem.js'
import type { Count, Losses } from '../tools/repair/losses.js'
import { subjectText } from './subjects.js'

const ADVICE: Record<Remedy, string> = {
  none: 'Harmless damage lies in bytes that nothing reads, and goes when its segment is cleaned. Keep an eye on the disk.',
  fetch: 'Close the store, run "segstore archive verify DIR --mend", and check again.',
  salvage: 'Close the store, salvage it with "segstore repair DIR --to NEW", and use NEW in its place.',
  restore: 'Nothing can be salvaged. Restore a backup.',
  rebuild: 'Close the store, and run "segstore repair DIR --in-place", which loses nothing.',
  rewrite: 'Overwrite or delete the keys and files of the damaged values; others are not affected.',
  copy: 'Run "segstore copy DIR NEW", which parts the tables, and use NEW. Then delete from each the keys of the other.',
}

function amountOf({ atLeast, atMost }: Count): string {
  if (atMost === null) return `an unknown number (${atLeast > 0 ? `at least ${formatCount(atLeast)}` : 'perhaps none'})`
  return atLeast === atMost ? formatCount(atLeast) : `between ${formatCount(atLeast)} and ${formatCount(atMost)}`
}

/** Each part can follow a sentence on keys. There is none if nothing is lost. */
export function lossParts({ keys, records }: Losses): string[] {
  const ofRecords = `${amountOf(records)} of the records of files or memcached items lost`
  return [...(keys.atMost === 0 ? [] : [`${amountOf(keys)} lost`]), ...(records.atMost === 0 ? [] : [ofRecords])]
}

function* describeProblem({ kind, place, message, remedy, keys = [] }: Problem): Generator<string> {
  const where = place ? `shard ${place.shard}, segment ${place.segment}, offset ${place.offset}: ` : ''
  yield where + escapeControls(message) + (remedy === 'none' ? ' That is harmless.' : '')
  for (const key of keys) yield `  ${kind === 'summary' ? 'probably ' : ''}${subjectText(key)}`
}

export function* describeCheck(report: CheckReport): Generator<string> {
  const { segments, entries, bytes, problems, unlistedProblems, harmless, remedies, losses, skipped, notes } = report
  for (const problem of [...harmless, ...problems]) yield* describeProblem(problem)
  if (unlistedProblems > 0) yield `And ${counted(unlistedProblems, 'more problem')}. Mend these, and check again.`
  yield* [...notes, ...skipped].map(escapeControls)
  const soundness = harmless.length === 0 ? 'no damage' : 'no problem, only harmless damage'
  const outcome = problems.length === 0 ? soundness : counted(problems.length + unlistedProblems, 'problem')
  yield `Checked ${counted(entries, 'entry', 'entries')} in ${counted(segments, 'segment')} (${formatSize(bytes)}): ${outcome}.`
  if (problems.length > 0)
    yield `Keys: ${[...(losses.keys.atMost === 0 ? ['none lost'] : []), ...lossParts(losses)].join('; ')}.`
  yield* remedies.map((remedy) => ADVICE[remedy])
  if (problems.length === 0 && harmless.length > 0) yield ADVICE.none
}
