import { existsSync, realpathSync, writeFileSync } from 'node:fs'
import { dirname, resolve } from 'node:path'
import { ioError } from '../../errors.js'
import { outputMode } from '../../io/modes.js'
import { reportPage } from '../../tools/inspect/report/page.js'
import { escapeText } from '../../terminal/escape.js'
import { formatSize } from '../../terminal/units.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../command.js'
import { UsageError } from '../failure.js'
import { isStandardOutput } from '../input.js'
import { look, POLICY_OPTION, SCAN_FLAG } from '../looking.js'
import { printResult, write } from '../output.js'
import { noteForeignOutput } from '../users.js'

/** A slip of the keyboard must not put a page in the place of a shard. */
function checkOutside(directory: string, path: string): void {
  const folder = dirname(existsSync(path) ? realpathSync(path) : path)
  if (existsSync(folder) && realpathSync(folder) === directory) {
    throw new UsageError(`--output: "${path}" is in the store's own directory. Name a file elsewhere.`)
  }
}

export default defineCommand({
  command: 'report <dir>',
  describe: 'Write one HTML page with the map and charts',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .options({
        output: {
          alias: 'o',
          type: 'string',
          demandOption: true,
          requiresArg: true,
          describe: 'The file to write, or - for standard output',
        },
        policy: POLICY_OPTION,
        scan: SCAN_FLAG,
        json: JSON_FLAG,
      })
      .example('$0 report data --output report.html', 'A page that works offline, and holds no keys or values'),
  handler: (args) =>
    look(args, async (overview) => {
      const page = Buffer.from(reportPage(overview, args.policy, new Date()))
      if (isStandardOutput(args.output)) return write(page)
      const output = resolve(args.output)
      checkOutside(overview.directory, output)
      try {
        writeFileSync(output, page, { mode: outputMode(output, [overview.directory]) })
      } catch (error) {
        throw ioError(error, 'write the report', 'Name a file in a directory that you can write to.')
      }
      noteForeignOutput(args.dir, output)
      const result = { output, bytes: page.length, problems: overview.problems }
      await printResult(args.json, result, () => [`Wrote ${escapeText(args.output)}, ${formatSize(page.length)}.`])
    }),
})
