import { formatSize } from '../../terminal/units.js'
import { defineCommand, DIRECTORY, JSON_FLAG, parsedOption } from '../command.js'
import { printResult } from '../output.js'
import { parseCap } from '../settings.js'
import { saveSettings } from '../writing.js'

export default defineCommand({
  command: 'resize <dir> <size>',
  describe: "Change the cap on a store's size, and shrink it to fit",
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('size', { ...parsedOption('SIZE', 'The new cap, or "none"', parseCap), demandOption: true })
      .options({ json: JSON_FLAG })
      .example('$0 resize data 500MiB', 'Move segments down until the files fit')
      .example('$0 resize data none', 'Lift the cap'),
  async handler({ dir, size, json }) {
    const sizes = await saveSettings(dir, { maxBytes: size })
    const [before, after] = [formatSize(sizes.diskBytesBefore), formatSize(sizes.diskBytesAfter)]
    await printResult(json, { maxBytes: size, ...sizes }, () => [
      `${size === null ? 'There is no cap' : `The cap is ${formatSize(size)}`} now. ` +
        `The store ${before === after ? `takes ${after}` : `went from ${before} to ${after}`}.`,
    ])
  },
})
