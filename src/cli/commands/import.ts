import { existsSync, statSync } from 'node:fs'
import { addAbortSignal } from 'node:stream'
import { startProgress } from '../../terminal/progress.js'
import { counted, formatCount } from '../../terminal/units.js'
import { refuseDirectory } from '../../tools/import/foreign.js'
import { DUPLICATES, FORMATS, importLines, type ImportReport, ImportStopped } from '../../tools/import/import.js'
import { defineCommand, DIRECTORY, integerOption, JSON_FLAG, parsedOption } from '../command.js'
import { openInput } from '../input.js'
import { FORCE_FLAG, KEY_OPTIONS } from '../keys.js'
import { refuseOwnTable, tableAt, tableToChange } from '../names.js'
import { printJson, printResult, warn } from '../output.js'
import { notingNewStore } from '../users.js'
import { attend } from '../waiting.js'

function parseEncoding(typed: string): string {
  try {
    return new TextDecoder(typed).encoding
  } catch {
    throw new Error(`"${typed}" is not a known encoding. Try windows-1252, shift_jis or gbk.`)
  }
}

function parseDelimiter(typed: string): string {
  if (/["\r\n]/.test(typed)) throw new Error('It may not hold a quote or a line break.')
  return typed === 'tab' || typed === '\\t' ? '\t' : typed
}

const CSV_OPTIONS = {
  delimiter: parsedOption('--delimiter', 'CSV: what parts the cells; "tab" is a tab', parseDelimiter),
  'header-line': integerOption('--header-line', 'CSV: the line of the header', { min: 1, max: 100_000 }),
  quotes: { type: 'boolean', describe: 'CSV: quotes enclose cells. With --no-quotes they are plain text' },
  ragged: { type: 'boolean', describe: 'CSV: rows may lack empty cells at their ends, or have more' },
  'single-header': { type: 'boolean', describe: 'CSV: a row that reads like a header is a record too' },
} as const

function describe({ stored, replaced }: ImportReport): string[] {
  const note = replaced === 0 ? '' : ` ${formatCount(replaced)} replaced the value of a key that was there already.`
  return [`Stored ${counted(stored, 'record')}.${note}`]
}

export default defineCommand({
  command: 'import <dir> <file>',
  describe: 'Store an export, or JSON or CSV of your own',
  builder: (yargs) =>
    yargs
      .positional('dir', { ...DIRECTORY, describe: "The store's directory. The store is made if there is none" })
      .positional('file', { type: 'string', demandOption: true, describe: 'Plain or gzipped; - is standard input' })
      .options({
        key: {
          type: 'string',
          requiresArg: true,
          describe: 'Store each record as JSON, under the key in this field or column',
        },
        format: { choices: FORMATS, requiresArg: true, describe: 'If the first character misleads; csv covers TSV' },
        duplicates: { choices: DUPLICATES, requiresArg: true, describe: 'Which record to keep if a key comes twice' },
        ...CSV_OPTIONS,
        table: KEY_OPTIONS.table,
        compress: { type: 'boolean', describe: 'Deflate the values for which that pays' },
        encoding: parsedOption('--encoding', 'Of a file that is not UTF-8, and has no byte-order mark', parseEncoding),
        force: FORCE_FLAG,
        json: JSON_FLAG,
      })
      .example('$0 import data data.jsonl.gz', 'Restore an export')
      .example('$0 import data users.jsonl --key id --table users', 'Store each user under its id')
      .example('$0 import data products.csv --key SKU', 'Store each row of a spreadsheet'),
  async handler({ dir, file, key, table: typedTable, json, ...given }) {
    const table = refuseOwnTable(tableToChange(await tableAt(dir, typedTable), typedTable))
    if (file !== '-' && existsSync(file) && statSync(file).isDirectory()) refuseDirectory(file)
    const { stream, sizeBytes } = await openInput(file)
    const progress = startProgress('Importing')
    async function* chunks(signal: AbortSignal): AsyncGenerator<Buffer> {
      let readBytes = 0
      try {
        for await (const chunk of addAbortSignal(signal, stream) as AsyncIterable<Buffer>) {
          progress.update((readBytes += chunk.length), sizeBytes)
          yield chunk
        }
      } catch (error) {
        throw signal.aborted ? new Error('Interrupted.') : error
      }
    }
    try {
      const notes: string[] = []
      const options = { ...given, keyField: key, name: file, table, onNote: notes.push.bind(notes) }
      const job = { dir, stopsItself: true, ifInterrupted: 'The first records may be stored. Run it again.' }
      const report = await notingNewStore(dir, () =>
        attend(job, (signal) => importLines(dir, chunks(signal), options)).finally(() => progress.stop()),
      )
      await printResult(json, report, describe)
      notes.forEach(warn)
    } catch (error) {
      if (!(error instanceof ImportStopped)) throw error
      const { line, report, message } = error
      if (json) await printJson({ ...report, line, error: message })
      throw new Error(`Stopped at line ${line}. ${message} ${describe(report)[0]}`, { cause: error })
    } finally {
      stream.destroy()
    }
  },
})
