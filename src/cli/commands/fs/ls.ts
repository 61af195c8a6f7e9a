import { escapeText } from '../../../terminal/escape.js'
import { alignCells } from '../../../terminal/table.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../../command.js'
import { printJson, printLines } from '../../output.js'
import { factsOf, jsonOf, modeLetters, nameField, timeText, type Facts } from './facts.js'
import { reading } from './shared.js'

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
  handler: ({ dir, path, long, recursive, json }) =>
    reading(dir, async (fs) => {
      const named = await fs.lstat(path)
      // As with ls, a link to a directory is followed unless details are asked for.
      const isDirectory = (long || json ? named : await fs.stat(path).catch(() => named)).isDirectory()
      const names = isDirectory ? await fs.readdir(path, { encoding: 'buffer', recursive }) : [Buffer.from(path)]
      names.sort((one, other) => one.compare(other))
      if (!long && !json) return printLines(names.map(escapeText))
      const prefix = Buffer.from(isDirectory ? `${path}/` : '')
      const rows: [Buffer, Facts][] = []
      for (const name of names) rows.push([name, await factsOf(fs, Buffer.concat([prefix, name]))])
      if (json) return printJson(rows.map(([name, facts]) => ({ ...nameField('name', name), ...jsonOf(facts) })))
      return printLines(alignCells(rows.map(cellsOf), [false, true]))
    }),
})

function cellsOf([name, facts]: [Buffer, Facts]): string[] {
  const { stats, target } = facts
  const arrow = target ? ` -> ${escapeText(target)}` : ''
  return [modeLetters(facts), `${stats.size}`, timeText(stats.mtime), escapeText(name) + arrow]
}
