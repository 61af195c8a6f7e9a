import { placementOf } from '../../../files/extents.js'
import { loadInode } from '../../../files/inodes.js'
import { PERMISSION_BITS } from '../../../files/layout.js'
import { escapeText } from '../../../terminal/escape.js'
import { alignCells } from '../../../terminal/table.js'
import { counted, formatSize } from '../../../terminal/units.js'
import { bytesField } from '../../../tools/bytes.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../../command.js'
import { printResult } from '../../output.js'
import { factsOf, jsonOf, modeLetters, timeText } from './facts.js'
import { pathArgument, pathIn, reading } from './shared.js'

export default defineCommand({
  command: 'stat <dir> <path>',
  describe: "Show a file's size, mode, times and extents",
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('path', pathArgument('A path in the store; a symbolic link is not followed'))
      .option('json', JSON_FLAG)
      .example('$0 fs stat data /disk.img', 'See how much of a disk is stored, and in how many pieces'),
  handler: ({ dir, path, json }) =>
    reading(dir, async (fs, volume) => {
      const meant = await pathIn(fs, path)
      const facts = await factsOf(fs, meant)
      const { ino, size, mode, atime, mtime, ctime, birthtime } = facts.stats
      const placement = await volume.read((reader) => placementOf(reader, loadInode(reader, ino).content))
      await printResult(
        json,
        { ...bytesField('path', Buffer.from(meant)), ino, ...jsonOf(facts), atime, ctime, birthtime, ...placement },
        () =>
          alignCells([
            ['path', escapeText(meant)],
            ['type', facts.target ? `symlink to ${escapeText(facts.target)}` : facts.type],
            ['inode', `${ino}`],
            ['mode', `${(mode & PERMISSION_BITS).toString(8).padStart(4, '0')} (${modeLetters(facts)})`],
            ['size', `${size} (${formatSize(size)})`],
            ['stored', `${formatSize(placement.storedBytes)} in ${counted(placement.blocks, 'block')}`],
            ['extents', `${placement.extents}`],
            ['accessed', timeText(atime)],
            ['modified', timeText(mtime)],
            ['changed', timeText(ctime)],
            ['created', timeText(birthtime)],
          ]),
      )
    }),
})
