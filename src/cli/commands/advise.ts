import { type Advice, adviceFor } from '../../tools/inspect/advice.js'
import type { Overview } from '../../tools/inspect/overview.js'
import { paragraph, table } from '../../terminal/table.js'
import { formatCount, formatSize } from '../../terminal/units.js'
import { defineCommand, DIRECTORY, JSON_FLAG, sizeOption } from '../command.js'
import { look, SCAN_FLAG } from '../looking.js'
import { printResult } from '../output.js'
import { SETTING_OPTIONS } from '../settings.js'

function* describePolicies({ reclaimableBytes, wantedBytes, policies }: Advice): Generator<string> {
  if (reclaimableBytes === 0) {
    yield 'No sealed segment is worth cleaning now, under any policy.'
    return
  }
  const [wanted, most] = [formatSize(wantedBytes), formatSize(reclaimableBytes)]
  yield wantedBytes > reclaimableBytes
    ? `Cleaning cannot free ${wanted}. The estimated cost of the ${most} that it can:`
    : `Estimated cost of freeing ${wanted}, of the ${most} that could be freed:`
  yield ''
  yield* table(
    [
      { title: 'policy', cell: ({ policy }) => policy },
      { title: 'segments', cell: ({ segments }) => formatCount(segments), right: true },
      { title: 'frees', cell: ({ freedBytes }) => formatSize(freedBytes), right: true },
      { title: 'copies', cell: ({ movedBytes }) => formatSize(movedBytes), right: true },
      { title: 'per byte freed', cell: (cost) => (cost.movedBytes / (cost.freedBytes || 1)).toFixed(2), right: true },
    ],
    policies,
  )
  yield ''
  yield* paragraph('greedy is the cheapest now. Policies that weigh age pay more now to copy less later.')
}

function* describe(advice: Advice, { settings, space, history }: Overview): Generator<string> {
  if (settings.appendOnly) yield* ['The store is append-only: nothing is cleaned until that is lifted.', '']
  if (history.keptBytes > 0) {
    const kept = `History keeps ${formatSize(history.keptBytes)} of old versions, which these figures take as staying.`
    yield* [...paragraph(`${kept} "segstore config --history" changes how long.`), '']
  }
  yield* describePolicies(advice)
  const uncapped = settings.maxBytes === null ? '' : `, if the cap of ${formatSize(settings.maxBytes)} were lifted`
  yield* ['', `Estimated effect of maxGarbage on these ${formatSize(space.diskBytes)}${uncapped}:`, '']
  yield* table(
    [
      { title: 'maxGarbage', cell: ({ maxGarbage, current }) => `${maxGarbage}${current ? ' (now)' : ''}` },
      { title: 'size up to', cell: ({ limitBytes }) => formatSize(limitBytes), right: true },
      { title: 'copies now', cell: ({ movedBytes }) => formatSize(movedBytes), right: true },
      { title: 'then per byte written', cell: (row) => row.movedPerByteWritten.toFixed(2), right: true },
    ],
    advice.maxGarbage,
  )
  yield ''
  yield* paragraph('The last column is for overwrites that fall evenly on all keys. Skewed loads copy less.')
  const { movedBytes, freedBytes } = advice.clean
  yield* paragraph(
    `"segstore clean" would copy an estimated ${formatSize(movedBytes)}, and give back ${formatSize(freedBytes)}.`,
  )
}

export default defineCommand({
  command: 'advise <dir>',
  describe: 'Estimate what each policy and each maxGarbage would cost',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .options({
        free: sizeOption('--free', 'The amount to free; by default, half of what can be'),
        'max-garbage': { ...SETTING_OPTIONS['max-garbage'], describe: 'A share to compare besides the usual ones' },
        scan: SCAN_FLAG,
        json: JSON_FLAG,
      })
      .example('$0 advise data --free 1GiB', 'What would each policy copy to free 1 GiB?')
      .example('$0 advise data --max-garbage 0.05', 'What would a tighter store cost?'),
  handler: (args) =>
    look(args, (overview) => {
      const advice = adviceFor(overview, { freeBytes: args.free, maxGarbage: args.maxGarbage })
      const result = { estimated: true, ...advice, history: overview.history, problems: overview.problems }
      return printResult(args.json, result, () => describe(advice, overview))
    }),
})
