// Variables that are not set, names with two readings, and bytes that are not UTF-8.
import t from 'tap'
import { files } from '#src/files/index.js'
import { unescapeText } from '#src/terminal/escape.js'
import { runTool } from '../support/processes.js'
import { contentsOf, makeStore } from '../tools/stores.js'

const directory = await makeStore(async (store) => {
  for (const key of ['', 'a', '\\host']) await store.put(key, 'kept')
  for (const table of ['t', 'u', 'a\\b', '\ufffd']) await store.table(table).put('a', 'kept')
  await files(store).mkdir('/d/a\\b', { recursive: true })
})

/** Runs commands that must be refused, with `DIR` for the store. */
async function refuses(t, stderr, commands) {
  const contents = await contentsOf(directory)
  for (const words of commands) {
    const result = await runTool(
      words.map((word) => (word === 'DIR' ? directory : word)),
      { cwd: directory },
    )
    t.match(result, { status: 2, stdout: /^$/, stderr }, JSON.stringify(words))
  }
  t.same(await contentsOf(directory), contents)
}

t.test('a variable that is not set widens nothing', async (t) => {
  await refuses(t, /variable not set/, [
    ['delete', 'DIR', '--all', '--table', ''],
    ['delete', 'DIR', '--gte=', '--lt', 'b'],
    ['delete', 'DIR', '--hex', '--prefix', '0x', '--lt', '62'],
    ['delete', 'DIR', '--all', '--no-table'],
    ['delete', '', '--all'],
    ['drop', 'DIR', ''],
    ['put', 'DIR', 'a', 'new', '--table='],
    ['list', 'DIR', '--prefix', ''],
    ['du', 'DIR', '--hex', '--prefix', '0x'],
    ['fs', 'rm', 'DIR', '-r', '/d/'],
    ['fs', 'rm', 'DIR', '-rf', '/'],
  ])
  await refuses(t, /not yes or no/, [['clean', 'DIR', '--dry-run=']])
  await refuses(t, /Not enough arguments|one of the three/, [
    ['delete', 'DIR', '--prefix', '--lt', 'b'],
    ['delete', 'DIR', '--all', '--table'],
    ['delete', 'DIR', '--table', 't'],
  ])
  t.equal((await runTool(['get', directory, ''])).stdout, 'kept')
  t.equal((await runTool(['delete', directory, ''])).stdout, 'Deleted 1 key.\n')
  t.equal((await runTool(['count', directory])).stdout, '2\n')
})

t.test('a command that writes does not choose between two names', async (t) => {
  await refuses(t, /given twice|mutually exclusive/, [
    ['delete', 'DIR', '--lt', 'a', '--lt=z'],
    ['drop', 'DIR', 't', '--table', 'u'],
  ])
  await refuses(t, /--escaped|without escapes/, [
    ['delete', 'DIR', '--prefix', '\\\\h'],
    ['delete', 'DIR', '--all', '--table', 'a\\\\b'],
    ['drop', 'DIR', 'a\\\\b'],
    ['fs', 'rm', 'DIR', '-r', '/d/a\\\\b'],
    ['fs', 'mv', 'DIR', '/d/a\\\\b', '/moved'],
  ])
  t.match(await runTool(['delete', directory, '\\\\host']), { status: 0, stdout: /0 keys/, stderr: /add --escaped/ })
  t.match(await runTool(['delete', directory, '\\\\host', '--escaped']), { stdout: /1 key/ })
})

t.test('bytes that are not UTF-8 never become U+FFFD', async (t) => {
  // This is how Node hands such an argument to a program.
  await refuses(t, /not valid UTF-8/, [
    ['put', 'DIR', 'k', 'v', '--table', '\ufffd'],
    ['fs', 'mkdir', 'DIR', '/\ufffd'],
    ['init', 'new\ufffd'],
  ])
  t.match(await runTool(['get', directory, 'a', '--table', '\\xff']), { status: 1, stderr: /no table/ })
  t.equal(unescapeText('\\ud83d'), undefined)
  t.same(unescapeText('\\ud83d\\ude42'), Buffer.from('🙂'))
  await runTool(['fs', 'mkdir', directory, '/d/\\xff', '--escaped'])
  const { name, nameBase64 } = JSON.parse((await runTool(['fs', 'ls', directory, '/d', '--json'])).stdout)[1]
  t.strictSame([name, nameBase64], [undefined, '/w=='])
})
