import { defineCommand, DIRECTORY } from '../../command.js'
import { changeEach, ESCAPED_FLAG, PATHS, writing } from './shared.js'

export default defineCommand({
  command: 'mkdir <dir> <paths..>',
  describe: 'Make directories, and the store if need be',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('paths', PATHS)
      .option('parents', { alias: 'p', type: 'boolean', describe: 'Make missing parents, and accept what exists' })
      .option('escaped', ESCAPED_FLAG)
      .example('$0 fs mkdir data /photos/2024 -p', 'Make a directory and its parent'),
  handler: ({ dir, paths, parents, escaped }) =>
    writing(dir, { createIfMissing: true }, (fs) =>
      changeEach(fs, { paths, escaped }, (path) => fs.mkdir(path, { recursive: parents })),
    ),
})
