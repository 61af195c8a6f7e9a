import { defineCommand, DIRECTORY } from '../../command.js'
import { write } from '../../output.js'
import { PATHS, reading } from './shared.js'

export default defineCommand({
  command: 'cat <dir> <paths..>',
  describe: 'Write files to standard output, byte for byte',
  builder: (yargs) =>
    yargs.positional('dir', DIRECTORY).positional('paths', PATHS).example('$0 fs cat data /notes.txt', 'Print a file'),
  handler: ({ dir, paths }) =>
    reading(dir, async (fs) => {
      for (const path of paths) {
        if ((await fs.stat(path)).isDirectory()) throw new Error(`${path} is a directory. List it with "fs ls".`)
        for await (const chunk of fs.createReadStream(path)) await write(chunk as Buffer)
      }
    }),
})
