import { realDisk } from '../../io/real-disk.js'
import { findCheckpoint, readCheckpoint } from '../../log/checkpoint-files.js'
import { escapeText } from '../../terminal/escape.js'
import { counted, formatSize } from '../../terminal/units.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../command.js'
import { printResult } from '../output.js'
import { GEOMETRY_OPTIONS, givenSettings, pathsOption, SETTING_OPTIONS } from '../settings.js'
import { ownStore } from '../writing.js'

export default defineCommand({
  command: 'init <dir>',
  describe: 'Make an empty store',
  builder: (yargs) =>
    yargs
      .positional('dir', { ...DIRECTORY, describe: 'A new or empty directory' })
      .options({
        ...GEOMETRY_OPTIONS,
        path: pathsOption('A directory or bare block device for shards; repeat it for more'),
        ...SETTING_OPTIONS,
        json: JSON_FLAG,
      })
      .example('$0 init data', 'One shard, segments of 1 MiB, no cap')
      .example('$0 init cache --max-bytes 2GB --shards 4', 'A store that stays within 2 GiB')
      .example('$0 init data --path /dev/nvme1n1 --path /dev/nvme2n1', 'A shard on each of two bare disks'),
  async handler(args) {
    // At epoch 0 the creation was cut short, and opening finishes it.
    if (findCheckpoint(realDisk, args.dir)?.checkpoint.epoch) {
      throw new Error(`${JSON.stringify(args.dir)} is a store already. Change its settings with "segstore config".`)
    }
    const options = { shards: args.shards, paths: args.path, segmentSize: args.segmentSize, ...givenSettings(args) }
    await (await ownStore(args.dir, options, { role: 'tool' })).close()
    const { geometry, settings } = readCheckpoint(realDisk, args.dir)
    const made = { shards: geometry.shardStarts.length, segmentSize: geometry.segmentBytes, ...settings }
    await printResult(args.json, made, ({ shards, segmentSize, maxBytes }) => [
      `Made a store in ${escapeText(args.dir)}: ${counted(shards, 'shard')}, segments of ${formatSize(segmentSize)}, ` +
        `${maxBytes === null ? 'no cap' : `at most ${formatSize(maxBytes)}`}.`,
    ])
  },
})
