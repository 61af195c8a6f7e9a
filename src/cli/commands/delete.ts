import { withStore } from '../../session/client/reach.js'
import { startProgress } from '../../terminal/progress.js'
import { counted } from '../../terminal/units.js'
import { deleteRange } from '../../tools/delete-range.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../command.js'
import { UsageError } from '../failure.js'
import { hasRange, KEY, KEY_OPTIONS, parseKey, parseRange, RANGE_OPTIONS, tableOf } from '../keys.js'
import { printResult } from '../output.js'

export default defineCommand({
  command: 'delete <dir> [keys..]',
  describe: 'Delete keys, or a range of keys, durably',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('keys', { ...KEY, array: true, demandOption: false })
      .options({
        ...KEY_OPTIONS,
        ...RANGE_OPTIONS,
        all: { type: 'boolean', describe: 'Every key of the table' },
        json: JSON_FLAG,
      })
      .example('$0 delete data greeting', 'Delete one key')
      .example('$0 delete data --prefix session:', 'Delete every key that starts so'),
  async handler(args) {
    const table = tableOf(args)
    const keys = (args.keys ?? []).map((typed) => parseKey(typed, args))
    if ([keys.length > 0, hasRange(args), args.all].filter(Boolean).length !== 1) {
      throw new UsageError('Give keys, a range such as --prefix, or --all: one of the three.')
    }
    const { span } = parseRange(args)
    // As when a shell variable is not set.
    if (hasRange(args) && span.isEverything) throw new UsageError('That range is every key. If you mean it, use --all.')

    const deleted = await withStore(args.dir, async (store) => {
      const changes = keys.map((key) => ({ type: 'delete' as const, table, key }))
      if (changes.length > 0) return (await store.write(changes, true)).filter(Boolean).length
      const progress = startProgress('Deleting', 'keys')
      return deleteRange(store, table, span.toKeyRange(), (done) => progress.update(done)).finally(() =>
        progress.stop(),
      )
    })
    await printResult(args.json, { deleted }, () => [`Deleted ${counted(deleted, 'key')}.`])
  },
})
