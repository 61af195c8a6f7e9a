import { copyIn, survey } from '../../../files/copy-in.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../../command.js'
import { EXIT_FAILED } from '../../failure.js'
import { printResult, warn } from '../../output.js'
import { describeCopy, pathArgument, withProgress, writing } from './shared.js'

export default defineCommand({
  command: 'put <dir> <source> <target>',
  describe: 'Copy a file or a tree into the store, which is created if need be',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('source', pathArgument('A file or directory of this machine'))
      .positional('target', pathArgument('The path of the copy in the store, or a directory there to copy into'))
      .option('json', JSON_FLAG)
      .example('$0 fs put data photos /photos', 'Copy a tree with its modes, times and links'),
  async handler({ dir, source, target, json }) {
    const found = survey(source, dir)
    const report = await writing(dir, { createIfMissing: true }, (_, volume) =>
      withProgress((options) => copyIn(volume, found, target, options)),
    )
    for (const path of found.skipped) warn(`Skipped ${path}: a store holds no devices, pipes or sockets.`)
    if (found.skipped.length > 0) process.exitCode = EXIT_FAILED
    await printResult(json, { ...report, skipped: found.skipped }, describeCopy)
  },
})
