import { copyOut } from '../../../files/copy-out.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../../command.js'
import { printResult } from '../../output.js'
import { describeCopy, pathArgument, reading, withProgress } from './shared.js'

export default defineCommand({
  command: 'get <dir> <source> <target>',
  describe: 'Copy a file or a tree out of the store',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('source', pathArgument('A path in the store'))
      .positional('target', pathArgument('The path of the copy on this machine, or a directory to copy into'))
      .option('json', JSON_FLAG)
      .example('$0 fs get data /photos restored', 'Copy a tree with its modes, times and links'),
  async handler({ dir, source, target, json }) {
    const report = await reading(dir, (_, volume) =>
      withProgress((options) => copyOut(volume, source, target, options)),
    )
    await printResult(json, report, describeCopy)
  },
})
