import { escapeText } from '../../../terminal/escape.js'
import { alignCells } from '../../../terminal/table.js'
import { bytesField } from '../../../tools/bytes.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../../command.js'
import { whatElse } from '../../hints.js'
import { printJson, printLines, warn } from '../../output.js'
import { factsOf, jsonOf, modeLetters, timeText, type Facts } from './facts.js'
import { pathIn, reading } from './shared.js'

export default defineCommand({
  command: 'ls <dir> [path]',
  describe: 'List a directory',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('path', { type: 'string', default: '/', describe: 'A path in the store' })
      .option('long', { alias: 'l', type: 'boolean', describe: 'Show mode, size and time' })
      .option('recursive', { alias: 'R', type: 'boolean', describe: 'List all that lies below' })
      .option('json', JSON_FLAG)
      .example('$0 fs ls data /photos -l', 'List /photos in detail'),
  handler: ({ dir, path: typed, long, recursive, json }) =>
    reading(dir, async (fs, _, engine) => {
      const path = Buffer.from(await pathIn(fs, typed))
      const named = await fs.lstat(path)
      // As with ls, a link to a directory is followed unless details are asked for.
      const isDirectory = (long || json ? named : await fs.stat(path).catch(() => named)).isDirectory()
      const names = isDirectory ? await fs.readdir(path, { encoding: 'buffer', recursive }) : [path]
      names.sort((one, other) => one.compare(other))
      if (names.length === 0 && typed === '/') warn(`The store has no files. ${whatElse(engine)}`.trimEnd())
      if (!long && !json) return printLines(names.map(escapeText))
      const prefix = Buffer.concat(isDirectory ? [path, Buffer.from('/')] : [])
      const rows: [Buffer, Facts][] = []
      for (const name of names) rows.push([name, await factsOf(fs, Buffer.concat([prefix, name]))])
      if (json) return printJson(rows.map(([name, facts]) => ({ ...bytesField('name', name), ...jsonOf(facts) })))
      return printLines(alignCells(rows.map(cellsOf), [false, true]))
    }),
})

function cellsOf([name, facts]: [Buffer, Facts]): string[] {
  const { stats, target } = facts
  const arrow = target ? ` -> ${escapeText(target)}` : ''
  return [modeLetters(facts), `${stats.size}`, timeText(stats.mtime), escapeText(name) + arrow]
}
