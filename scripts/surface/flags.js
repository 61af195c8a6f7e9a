import { execFileSync } from 'node:child_process'
import yargs from 'yargs/yargs'
import { COMMANDS } from '#src/cli/commands.js'

/** The commands and their flags, as their help gives them, without the prose. */
export async function describeFlags(daemonPath) {
  const commands = await Promise.all(Object.values(COMMANDS).map(async (load) => (await load()).default))

  async function describe(words) {
    const parser = yargs(words).scriptName('segstore').locale('en').wrap(null).version(false)
    const help = await parser.command(commands).getHelp()
    const sections = words.length > 0 ? [[help.split('\n')[0], flagsIn(help)]] : []
    for (const [name] of itemsUnder('Commands', help).map((item) => item.split(' ').slice(words.length + 1))) {
      // A group's default command has no word of its own.
      if (/^\w/.test(name ?? '')) sections.push(...(await describe([...words, name])))
    }
    return sections
  }

  const env = { ...process.env, NODE_OPTIONS: '' }
  const daemonHelp = execFileSync(process.execPath, [daemonPath, '--help'], { env, encoding: 'utf8' })
  return [...(await describe([])), [daemonHelp.split('\n')[0], flagsIn(daemonHelp)]]
}

/** The items of one list in a help text, each on one line. */
function itemsUnder(heading, help) {
  const list = new RegExp(`^${heading}:\\n((?: .*\\n?)*)`, 'm').exec(help)?.[1] ?? ''
  return list
    .split(/\n(?= {2}\S| {6}--)/)
    .map((item) => item.trim().replace(/\n +/g, '  '))
    .filter(Boolean)
}

function flagsIn(help) {
  return [...itemsUnder('Positionals', help), ...itemsUnder('Options', help)]
    .map((item) => [
      item.split('  ')[0],
      ...(item.match(/\[(string|boolean|number|count|array|required|choices:|default:).*/) ?? []).slice(0, 1),
    ])
    .filter(([names]) => !names.endsWith('--help'))
    .map((parts) => parts.join(' ').replace(/ +/g, ' '))
}
