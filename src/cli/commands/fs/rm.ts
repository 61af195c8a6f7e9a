import { hasCode } from '../../../errors.js'
import { escapeText } from '../../../terminal/escape.js'
import { defineCommand, DIRECTORY } from '../../command.js'
import { changeEach, PATHS, writing } from './shared.js'

export default defineCommand({
  command: 'rm <dir> <paths..>',
  describe: 'Remove files',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('paths', PATHS)
      .option('recursive', { alias: 'r', type: 'boolean', describe: 'Remove directories and all that they hold' })
      .option('force', { alias: 'f', type: 'boolean', describe: 'Pass over what does not exist' })
      .example('$0 fs rm data /photos -r', 'Remove a tree'),
  handler: ({ dir, paths, recursive, force }) =>
    writing(dir, { createIfMissing: false }, (fs) =>
      changeEach(fs, paths, (path) =>
        fs.rm(path, { recursive, force }).catch((error: unknown) => {
          throw hasCode(error, 'ERR_FS_EISDIR')
            ? new Error(`${escapeText(path)} is a directory. Add -r to remove it.`)
            : error
        }),
      ),
    ),
})
