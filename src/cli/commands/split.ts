import { MAX_SHARDS } from '../../format/limits.js'
import { escapeText } from '../../terminal/escape.js'
import { startProgress } from '../../terminal/progress.js'
import { formatSize } from '../../terminal/units.js'
import { splitStore } from '../../tools/split.js'
import { defineCommand, DIRECTORY, integerOption, JSON_FLAG, parsedOption } from '../command.js'
import { printResult } from '../output.js'
import { parsePath } from '../settings.js'
import { attend } from '../waiting.js'

const GOES_ON = 'The cleaner moves the rest while the store is open, and "segstore clean" does it now.'

export default defineCommand({
  command: 'split <dir>',
  describe: 'Divide a shard in two, and move half of its entries',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .options({
        shard: integerOption('--shard', 'The shard to split; by default the largest', { max: MAX_SHARDS - 1 }),
        path: parsedOption('--path', 'Where the new half lives: a directory, or a bare block device', parsePath),
        wait: {
          type: 'boolean',
          default: true,
          describe: 'Move the entries now. --no-wait leaves that to the cleaner',
        },
        json: JSON_FLAG,
      })
      .example('$0 split data', 'Split the largest shard')
      .example('$0 split data --path /mnt/second/data', 'Relieve a full disk'),
  async handler({ dir, shard, path, wait, json }) {
    const progress = startProgress('Moving', 'segments')
    let isSplit = false
    const soFar = (): string => (isSplit ? `The shard is split. ${GOES_ON}` : '')
    const report = await attend({ dir, soFar, stopsItself: true }, (signal) =>
      splitStore(dir, {
        ...{ shard, path, wait, signal },
        onSplit: () => (isSplit = true),
        onProgress: ({ segmentsCleaned, segmentsToClean }) => progress.update(segmentsCleaned, segmentsToClean),
      }),
    ).finally(() => progress.stop())
    await printResult(json, report, ({ shard, newShard, path, mixedBytes }) => [
      `Split shard ${shard}. Its upper half is shard ${newShard}, at ${escapeText(path)}.`,
      mixedBytes === 0 ? 'All entries are in their places.' : `${formatSize(mixedBytes)} is left to sort. ${GOES_ON}`,
    ])
  },
})
