import { defineCommand, DIRECTORY } from '../../command.js'
import { PATHS, printFile, reading } from './shared.js'

export default defineCommand({
  command: 'cat <dir> <paths..>',
  describe: 'Write files to standard output, byte for byte',
  builder: (yargs) =>
    yargs.positional('dir', DIRECTORY).positional('paths', PATHS).example('$0 fs cat data /notes.txt', 'Print a file'),
  handler: ({ dir, paths }) =>
    reading(dir, async (fs) => {
      for (const path of paths) await printFile(fs, path)
    }),
})
