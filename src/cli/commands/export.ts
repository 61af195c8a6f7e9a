import { safeJson } from '../../terminal/escape.js'
import { startProgress } from '../../terminal/progress.js'
import { exportRecords } from '../../tools/export.js'
import type { ExportLine } from '../../tools/records.js'
import { withSource } from '../../tools/source.js'
import type { Subject } from '../../tools/subjects.js'
import { defineCommand, DIRECTORY } from '../command.js'
import { passOverDamage } from '../damage.js'
import { printLines } from '../output.js'
import { subjectText } from '../subjects.js'

async function* linesOf(records: AsyncIterable<ExportLine>): AsyncGenerator<string> {
  // A bar would be drawn into the lines.
  const progress = process.stdout.isTTY ? undefined : startProgress('Exporting', 'lines')
  try {
    let count = 0
    for await (const record of records) {
      yield safeJson(record)
      progress?.update(++count)
    }
  } finally {
    progress?.stop()
  }
}

export default defineCommand({
  command: 'export <dir>',
  describe: 'Print all keys and files as JSON Lines',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .options({ json: { type: 'boolean', describe: 'The output is JSON Lines with or without this' } })
      .example('$0 export data | gzip > data.jsonl.gz', 'Save the store as it is at this moment'),
  handler({ dir }) {
    let isWhole = true
    const onFailure = (error: unknown, subject?: Subject): undefined => {
      isWhole = false
      passOverDamage(error, subject && `Left out ${subjectText(subject)}`)
    }
    const hooks = { onFailure, isWhole: () => isWhole }
    return withSource(dir, (source) => printLines(linesOf(exportRecords(source, hooks))), {
      onDamage: onFailure,
      isBulk: true,
    })
  },
})
