// The manual's tables and commands agree with the code.
import { existsSync, readdirSync } from 'node:fs'
import t from 'tap'
import { open } from '#src/index.js'
import { MAX_KEY_BYTES } from '#src/api/checks.js'
import { POLICY_NAMES } from '#src/cleaner/policies.js'
import { COMMANDS } from '#src/cli/commands.js'
import { MAX_TABLE_ID, MAX_VALUE_BYTES } from '#src/format/limits.js'
import { FIRST_NAMED_TABLE_ID } from '#src/format/tables.js'
import { realDisk } from '#src/io/real-disk.js'
import { checkOpenOptions } from '#src/session/options.js'
import { newStore } from '#src/session/settings.js'
import { parseSize } from '#src/terminal/units.js'
import { blocksOf, codeIn, PAGES, tableUnder, textOf } from './support/manual.js'
import { inCheckout } from './support/project.js'
import { scratch } from './support/scratch.js'

const API = 'docs/api.md'
/** Another test holds this file to the code. */
const surface = textOf('docs/public-surface.txt')

const namesUnder = (page, heading) => tableUnder(page, heading).flatMap(([names]) => codeIn(names))
const matchesIn = (text, pattern) => [...text.matchAll(pattern)].map(([match]) => match)

/** By command, such as `segstore fs put`, its flags. */
const FLAGS = new Map(
  [...surface.matchAll(/^== (segstore(?:-cleanerd)?(?: [a-z]+)*)(?: [<[].*)?\n((?:.+\n)*)/gm)].map(
    ([, command, lines]) => [command, matchesIn(lines, /(?<=^|, )--?[\w-]+/gm)],
  ),
)

t.test('the options of open, and their defaults', async (t) => {
  const refusal = await open(scratch(), { unknown: 1 }).catch((error) => error.message)
  const options = /The options are (.*)\./.exec(refusal)[1].split(', ')
  t.same(namesUnder(API, 'open').sort(), options.sort())

  const { shards, segmentBytes, settings } = newStore(realDisk, scratch(), {})
  const defaults = { ...checkOpenOptions(), ...settings, shards, segmentSize: segmentBytes }
  const valueOf = (cell) => (/iB$/.test(cell) ? parseSize(cell) : JSON.parse(cell.replace(/`'|'`/g, '"')))
  for (const [name, cell] of tableUnder(API, 'open')) {
    const actual = defaults[codeIn(name)[0]]
    if (cell === 'none' || cell === 'false') t.notOk(actual, name)
    else t.equal(valueOf(cell), actual, name)
  }
})

t.test('the fields of stats(), clean() and segments()', async (t) => {
  const store = await open(scratch(), { segmentSize: 64 * 1024 })
  t.teardown(() => store.close())
  t.same(namesUnder(API, 'stats()').sort(), Object.keys(store.stats()).sort())
  t.same(namesUnder(API, 'clean()').sort(), Object.keys(await store.clean()).sort())
  t.same(namesUnder(API, 'segments()').sort(), Object.keys(store.segments()[0]).sort())
})

t.test('error codes', async (t) => {
  const codes = matchesIn(/^type ErrorCode = .*/m.exec(surface)[0], /SEGSTORE_\w+/g)
  t.same(namesUnder(API, 'Errors').sort(), codes.sort())
  const named = PAGES.flatMap((page) => matchesIn(textOf(page), /SEGSTORE_\w+/g))
  t.same(
    named.filter((code) => !codes.includes(code)),
    [],
  )
})

t.test('limits', async (t) => {
  const limitOf = (what) => tableUnder(API, 'Limits').find(([name]) => name.startsWith(what))[1]
  const numberOf = (what) => parseSize(/^[\d,.]+( \wiB)?/.exec(limitOf(what))[0].replaceAll(',', ''))
  t.equal(numberOf('key,'), MAX_KEY_BYTES)
  t.equal(numberOf('value'), MAX_VALUE_BYTES)
  t.equal(numberOf('tables'), (MAX_TABLE_ID + 1 - FIRST_NAMED_TABLE_ID) / 2)

  const leastCap = parseSize(/smallest\s+cap\s+is\s+about\s+(\d+ KiB)/.exec(textOf('docs/sizing.md'))[1])
  await t.resolves(open(scratch(), { maxBytes: leastCap }).then((store) => store.close()))
  await t.rejects(open(scratch(), { maxBytes: leastCap - 1024 }), { code: 'SEGSTORE_INVALID' })
})

t.test('every policy and every command has a row', async (t) => {
  t.same(namesUnder('docs/cleaning.md', 'Policies'), POLICY_NAMES)
  const commands = namesUnder('docs/commands.md', 'Commands').map((usage) => usage.split(' ')[0])
  t.same(commands.sort(), Object.keys(COMMANDS).sort())
})

t.test('the commands that the pages show exist, and take those flags', async (t) => {
  const wrong = []
  for (const page of PAGES) {
    const shown = [...blocksOf(page, '(?:sh|console)').flatMap((block) => block.split('\n'))]
    shown.push(...codeIn(textOf(page).replace(/^```.*?^```/gms, '')))
    for (const text of shown) {
      const line = /^(?:\$ )?(?:npx )?(segstore(?:-cleanerd)? [^#|>]*)/.exec(text.replace(/\s+/g, ' '))?.[1]
      if (!line || /^segstore (help|…)/.test(line)) continue
      const [command] = [...FLAGS.keys()].filter((name) => `${line} `.startsWith(`${name} `)).slice(-1)
      const known = FLAGS.get(command) ?? []
      const unknown = matchesIn(line, /(?<= )--?[a-zA-Z][\w-]*/g).filter(
        (flag) => !known.includes(flag.replace('--no-', '--')),
      )
      if (!command || unknown.length > 0) wrong.push(`${page}: ${line}`)
    }
  }
  t.same(wrong, [])
})

t.test('commands to be copied start with npx', async (t) => {
  const blocks = PAGES.flatMap((page) => blocksOf(page, '(?:sh|console)'))
  t.same(matchesIn(blocks.join(''), /^(\$ )?segstore.*/gm), [])
})

t.test("the manual page has the daemon's flags", async (t) => {
  const described = matchesIn(textOf('daemon/segstore-cleanerd.8'), /(?<=^\.It Fl (?:\w , )?-)[\w-]+/gm)
  const flags = FLAGS.get('segstore-cleanerd').filter((flag) => flag.startsWith('--'))
  t.same(described.map((name) => `--${name}`).sort(), [...flags, '--help'].sort())
})

t.test('the source files that the pages name exist', async (t) => {
  const sources = readdirSync(inCheckout('src'), { recursive: true }).map((path) => `/${path.replaceAll('\\', '/')}`)
  const exists = (path) => existsSync(inCheckout(path)) || sources.some((source) => source.endsWith(`/${path}`))
  const isSource = (code) => /^([a-z\d/.-]+\.ts|(src|test|scripts)\/[a-z/.-]+)$/.test(code)
  const named = PAGES.flatMap((page) => codeIn(textOf(page).replace(/^```.*?^```/gms, ''))).filter(isSource)
  t.ok(named.includes('store/write/committer.ts'))
  t.same(
    named.filter((path) => !exists(path)),
    [],
  )
})
