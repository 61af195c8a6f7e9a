import { defineCommand } from '../command.js'
import cat from './fs/cat.js'
import get from './fs/get.js'
import ls from './fs/ls.js'
import mkdir from './fs/mkdir.js'
import mv from './fs/mv.js'
import put from './fs/put.js'
import rm from './fs/rm.js'
import stat from './fs/stat.js'

export default defineCommand({
  command: 'fs',
  describe: "Work with the store's files",
  builder: (yargs) =>
    yargs
      .command([ls, cat, put, get, rm, mv, mkdir, stat])
      .demandCommand(1, 'Name one of: ls, cat, put, get, rm, mv, mkdir, stat.')
      .example('$0 fs put data photos /photos', 'Copy a tree into the store'),
})
