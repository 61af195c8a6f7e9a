import { realDisk } from '../../io/real-disk.js'
import { readCheckpoint } from '../../log/checkpoint-files.js'
import { alignCells } from '../../terminal/table.js'
import { formatSize } from '../../terminal/units.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../command.js'
import { printResult } from '../output.js'
import { givenSettings, pathsOption, SETTING_OPTIONS, settingRows } from '../settings.js'
import { ownStore, saveSettings } from '../writing.js'

export default defineCommand({
  command: 'config <dir>',
  describe: 'Show or change the saved settings',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .options({
        ...SETTING_OPTIONS,
        path: pathsOption('Where a disk with shards is now; repeat it for more'),
        json: JSON_FLAG,
      })
      .example('$0 config data', 'Show the settings')
      .example('$0 config data --max-garbage 10%', 'Keep the store smaller, at the cost of more copying')
      .example('$0 config data --append-only', 'Keep every version from now on')
      .example('$0 config data --path /mnt/new/data', 'Name a disk that has been moved'),
  async handler(args) {
    if (args.path)
      await (await ownStore(args.dir, { paths: args.path, createIfMissing: false }, { role: 'tool' })).close()
    const changes = givenSettings(args)
    if (Object.keys(changes).length > 0) await saveSettings(args.dir, changes)
    const { geometry, settings } = readCheckpoint(realDisk, args.dir)
    const all = { ...settings, shards: geometry.shardStarts.length, segmentSize: geometry.segmentBytes }
    await printResult(args.json, all, ({ shards, segmentSize }) =>
      alignCells([
        ...settingRows(settings),
        ['shards', `${shards}`],
        ['segment-size', `${formatSize(segmentSize)} (fixed)`],
      ]),
    )
  },
})
