import { hasCode } from '../../../errors.js'
import { escapeText } from '../../../terminal/escape.js'
import { defineCommand, DIRECTORY } from '../../command.js'
import { UsageError } from '../../failure.js'
import { changeEach, ESCAPED_FLAG, PATHS, writing } from './shared.js'

/** `/photos/$NAME` is the whole directory if the variable is not set, and `/$NAME` is every file. */
function refuseNameless(paths: string[]): void {
  const path = paths.find((each) => /(^|\/)\.{0,2}$/.test(each))
  if (path === undefined) return
  throw new UsageError(
    `"${path}" does not end in a name. Is a variable not set? Name what to remove, with no slash after it.`,
  )
}

export default defineCommand({
  command: 'rm <dir> <paths..>',
  describe: 'Remove files',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('paths', PATHS)
      .option('recursive', { alias: 'r', type: 'boolean', describe: 'Remove directories and all that they hold' })
      .option('force', { alias: 'f', type: 'boolean', describe: 'Pass over what does not exist' })
      .option('escaped', ESCAPED_FLAG)
      .example('$0 fs rm data /photos -r', 'Remove a tree'),
  handler({ dir, paths, recursive, force, escaped }) {
    refuseNameless(paths)
    return writing(dir, { createIfMissing: false }, (fs) =>
      changeEach(fs, { paths, escaped }, (path) =>
        fs.rm(path, { recursive, force }).catch((error: unknown) => {
          throw hasCode(error, 'ERR_FS_EISDIR')
            ? new Error(`${escapeText(path)} is a directory. Add -r to remove it.`)
            : error
        }),
      ),
    )
  },
})
