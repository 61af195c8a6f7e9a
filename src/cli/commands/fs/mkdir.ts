import { defineCommand, DIRECTORY } from '../../command.js'
import { changeEach, PATHS, writing } from './shared.js'

export default defineCommand({
  command: 'mkdir <dir> <paths..>',
  describe: 'Make directories, and the store if need be',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('paths', PATHS)
      .option('parents', { alias: 'p', type: 'boolean', describe: 'Make missing parents, and accept what exists' })
      .example('$0 fs mkdir data /photos/2024 -p', 'Make a directory and its parent'),
  handler: ({ dir, paths, parents }) =>
    writing(dir, { createIfMissing: true }, (fs) =>
      changeEach(fs, paths, (path) => fs.mkdir(path, { recursive: parents })),
    ),
})
