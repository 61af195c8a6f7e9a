import { copyOut } from '../../../files/copy-out.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../../command.js'
import { isStandardOutput } from '../../input.js'
import { printResult } from '../../output.js'
import { noteForeignOutput } from '../../users.js'
import { describeCopy, pathArgument, pathIn, printFile, reading, withProgress } from './shared.js'

export default defineCommand({
  command: 'get <dir> <source> <target>',
  describe: 'Copy a file or a tree out of the store',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('source', pathArgument('A path in the store'))
      .positional(
        'target',
        pathArgument('The path of the copy on this machine, a directory to copy into, or - for standard output'),
      )
      .option('json', JSON_FLAG)
      .example('$0 fs get data /photos restored', 'Copy a tree with its modes, times and links'),
  async handler({ dir, source, target, json }) {
    if (isStandardOutput(target)) return reading(dir, (fs) => printFile(fs, source))
    const report = await reading(dir, async (fs, volume) => {
      const path = await pathIn(fs, source)
      return withProgress((options) => copyOut(volume, path, target, options))
    })
    noteForeignOutput(dir, target)
    await printResult(json, report, describeCopy)
  },
})
