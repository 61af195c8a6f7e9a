import { startProgress } from '../../terminal/progress.js'
import { formatSize } from '../../terminal/units.js'
import { upgradeStore } from '../../tools/upgrade.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../command.js'
import { printResult } from '../output.js'
import { attend } from '../waiting.js'

export default defineCommand({
  command: 'upgrade <dir>',
  describe: 'Take a store to the newest format, and write its index',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .options({ json: JSON_FLAG })
      .example(
        '$0 upgrade data',
        "Spare the application's next start the work. Earlier releases then refuse the store",
      ),
  async handler({ dir, json }) {
    const progress = startProgress('Upgrading', 'steps')
    const report = await attend({ dir, needsLock: true, ifInterrupted: 'The store is whole. Run it again.' }, () =>
      upgradeStore(dir, (done, total) => progress.update(done, total)),
    ).finally(() => progress.stop())
    const { formatBefore, format, indexDiskBytes } = report
    const change =
      format === formatBefore ? `was in format ${format} already` : `went from format ${formatBefore} to ${format}`
    const index = indexDiskBytes > 0 ? `Its index takes ${formatSize(indexDiskBytes)}.` : 'It has no index on disk.'
    await printResult(json, report, () => [`The store ${change}. ${index}`])
  },
})
