import { createReadStream, fstatSync, openSync } from 'node:fs'
import { addAbortSignal, type Readable } from 'node:stream'
import { messageOf } from '../../errors.js'
import { startProgress } from '../../terminal/progress.js'
import { counted, formatCount } from '../../terminal/units.js'
import { importLines, type ImportReport, ImportStopped } from '../../tools/import/import.js'
import { defineCommand, DIRECTORY, interruption, JSON_FLAG, parsedOption } from '../command.js'
import { FORCE_FLAG, KEY_OPTIONS } from '../keys.js'
import { printJson, printResult } from '../output.js'

function parseEncoding(typed: string): string {
  try {
    return new TextDecoder(typed).encoding
  } catch {
    throw new Error(`"${typed}" is not a known encoding. Try windows-1252, shift_jis or gbk.`)
  }
}

function openFile(path: string): { stream: Readable; sizeBytes: number } {
  if (path === '-') return { stream: process.stdin, sizeBytes: 0 }
  try {
    const fd = openSync(path, 'r')
    const stats = fstatSync(fd)
    if (stats.isDirectory()) throw new Error('it is a directory')
    return { stream: createReadStream('', { fd }), sizeBytes: stats.size }
  } catch (cause) {
    throw new Error(`Could not read ${JSON.stringify(path)}: ${messageOf(cause)}.`, { cause })
  }
}

function describe({ stored, replaced }: ImportReport): string[] {
  const note = replaced === 0 ? '' : ` ${formatCount(replaced)} replaced the value of a key that was there already.`
  return [`Stored ${counted(stored, 'record')}.${note}`]
}

export default defineCommand({
  command: 'import <dir> <file>',
  describe: 'Store the lines of an export, or JSON Lines of your own',
  builder: (yargs) =>
    yargs
      .positional('dir', { ...DIRECTORY, describe: "The store's directory. The store is made if there is none" })
      .positional('file', { type: 'string', demandOption: true, describe: 'Plain or gzipped; - is standard input' })
      .options({
        key: { type: 'string', requiresArg: true, describe: 'Store each line as it is, under the key in this field' },
        table: KEY_OPTIONS.table,
        compress: { type: 'boolean', describe: 'Deflate the values for which that pays' },
        encoding: parsedOption('--encoding', 'Of a file that is neither UTF-8 nor UTF-16', parseEncoding),
        force: FORCE_FLAG,
        json: JSON_FLAG,
      })
      .example('$0 import data data.jsonl.gz', 'Restore an export')
      .example('$0 import data users.jsonl --key id --table users', 'Store each user under its id'),
  async handler({ dir, file, key, table, compress, encoding, force, json }) {
    const { stream, sizeBytes } = openFile(file)
    const signal = interruption()
    const progress = startProgress('Importing')
    async function* chunks(): AsyncGenerator<Buffer> {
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
      const options = { keyField: key, table, compress, encoding, force }
      const report = await importLines(dir, chunks(), options).finally(() => progress.stop())
      await printResult(json, report, describe)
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
