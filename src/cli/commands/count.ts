import { startProgress } from '../../terminal/progress.js'
import { withSource } from '../../tools/source.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../command.js'
import { passOverDamage } from '../damage.js'
import { noSuchTable, whyNoKeys } from '../hints.js'
import { KEY_OPTIONS, parseRange, RANGE_OPTIONS } from '../keys.js'
import { boundIn, inFormOf, tableIn } from '../names.js'
import { printResult, warn } from '../output.js'

async function countOf(items: AsyncIterable<unknown>): Promise<number> {
  const progress = startProgress('Counting', 'keys')
  const iterator = items[Symbol.asyncIterator]()
  let count = 0
  try {
    while (!(await iterator.next()).done) progress.update(++count)
    return count
  } finally {
    progress.stop()
  }
}

export default defineCommand({
  command: 'count <dir>',
  describe: 'Count the keys of a table, or of a range',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .options({ ...KEY_OPTIONS, ...RANGE_OPTIONS, json: JSON_FLAG })
      .example('$0 count data --table users', 'How many users are there?')
      .example('$0 count data --prefix session:', 'Count the keys that start so'),
  handler: (given) =>
    withSource(
      given.dir,
      async (source, engine) => {
        const { reader } = source
        const table = tableIn(reader.tableNames(), given.table)
        const args = inFormOf(reader, table, given)
        const { span } = parseRange(args, (typed) => boundIn(reader, [table], typed, args))
        const size = engine.tableSizes().find(({ name }) => name === table)
        if (!size) throw noSuchTable(engine, table)
        const count = span.isEverything ? size.keys : await countOf(source.locations(table, span.toKeyRange()))
        await printResult(args.json, { count }, () => [String(count)])
        if (count === 0) warn(whyNoKeys(engine, table, args))
      },
      { onDamage: passOverDamage },
    ),
})
