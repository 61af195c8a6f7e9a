import { posix } from 'node:path'
import { toPath } from '../../../files/arguments.js'
import { toArgument } from '../../../files/copying.js'
import { unlessMissing } from '../../../files/errors.js'
import { defineCommand, DIRECTORY } from '../../command.js'
import { ESCAPED_FLAG, pathArgument, pathToChange, writing } from './shared.js'

export default defineCommand({
  command: 'mv <dir> <source> <target>',
  describe: 'Move or rename a file or a directory, atomically',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('source', pathArgument('A path in the store'))
      .positional('target', pathArgument('Its new path, or a directory to move it into'))
      .option('escaped', ESCAPED_FLAG)
      .example('$0 fs mv data /draft.txt /final.txt', 'Rename a file, replacing any of that name'),
  handler: ({ dir, source, target, escaped }) =>
    writing(dir, { createIfMissing: false }, async (fs) => {
      const from = toPath(await pathToChange(fs, source, escaped))
      const to = toPath(await pathToChange(fs, target, escaped))
      const isDirectory = (await unlessMissing(fs.stat(toArgument(to))))?.isDirectory()
      await fs.rename(toArgument(from), toArgument(isDirectory ? `${to}/${posix.basename(from)}` : to))
    }),
})
