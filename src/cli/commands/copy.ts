import { escapeText } from '../../terminal/escape.js'
import { startProgress } from '../../terminal/progress.js'
import { counted, formatSize } from '../../terminal/units.js'
import { copyStore } from '../../tools/copy.js'
import { isBeingBuilt } from '../../tools/new-store.js'
import { defineCommand, DIRECTORY, integerOption, JSON_FLAG } from '../command.js'
import { printResult } from '../output.js'
import { GEOMETRY_OPTIONS } from '../settings.js'
import { noteForeignOutput } from '../users.js'
import { attend, newStoreJob } from '../waiting.js'

export default defineCommand({
  command: 'copy <dir> <new>',
  describe: 'Make a consistent, compact copy, of a live store too',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('new', { ...DIRECTORY, describe: 'A new or empty directory' })
      .options({
        ...GEOMETRY_OPTIONS,
        at: integerOption('--at', 'Copy the store as it was after this commit; see "segstore dump DIR commits"'),
        json: JSON_FLAG,
      })
      .example('$0 copy data backup', 'Back the store up while it is in use')
      .example('$0 copy data wider --shards 8', 'Reshard')
      .example('$0 copy data before --at 1041', 'Get back an earlier state of an append-only store'),
  async handler({ dir, new: to, shards, segmentSize, at, json }) {
    const progress = startProgress('Copying', 'entries')
    const onProgress = (done: number, total: number): void => progress.update(done, total)
    const report = await attend(
      newStoreJob(() => isBeingBuilt(to)),
      (signal) => copyStore(dir, to, { shards, segmentSize, at, onProgress, signal }),
    ).finally(() => progress.stop())
    await printResult(json, report, ({ keys, commit, diskBytes, notes }) => [
      `Copied the store as of commit ${commit} to ${escapeText(to)}: ${counted(keys, 'key')}, ${formatSize(diskBytes)}.`,
      ...notes,
    ])
    noteForeignOutput(dir, to)
  },
})
