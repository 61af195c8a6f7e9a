// Tables as people and spreadsheets save them, through the tool as it is installed: that loads other builds of the
// packages than the modules in dist/src do.
import t from 'tap'
import { open } from '#src/index.js'
import { runTool } from '../../support/processes.js'
import { scratch } from '../../support/scratch.js'

// One live owner takes every import, each into a table of its own.
const directory = scratch()
const store = await open(directory)
t.teardown(() => store.close())
let tables = 0

async function imported(input, flags = []) {
  const [table, values] = [`t${++tables}`, []]
  const { status, stderr } = await runTool(['import', directory, '-', '--key', 'id', '--table', table, ...flags], {
    input,
  })
  for await (const [key, value] of store.table(table, { encoding: 'utf8' }).entries()) values.push([key, value])
  return { status, stderr, values }
}

const keyed = (records) => records.map((record) => [record.id, JSON.stringify(record)])

/** Each case is an input, its flags, and what is said of it. */
async function stores(t, records, cases) {
  await Promise.all(
    cases.map(async ([input, flags, stderr = /^$/]) => {
      const { values, ...result } = await imported(input, flags)
      t.match(result, { status: 0, stderr }, JSON.stringify(String(input).slice(0, 60)))
      t.strictSame(values, keyed(records))
    }),
  )
}

async function stops(t, input, stderr, keys) {
  const { values, ...result } = await imported(input)
  t.match(result, { status: 1, stderr })
  t.strictSame(
    values.map(([key]) => key),
    keys,
  )
}

t.test('a table, however it was saved, gives the same text', async (t) => {
  const rows = [
    ['name', 'id', 'note'],
    ['"Zoë, ""Z"""', '007', '"two\nlines"'],
    [' Bob ', '1e3', ''],
  ]
  const table = (delimiter, lines = rows, end = '\n') => lines.map((row) => row.join(delimiter) + end).join('')
  const records = [
    { name: 'Zoë, "Z"', id: '007', note: 'two\nlines' },
    { name: ' Bob ', id: '1e3', note: '' },
  ]
  await stores(t, records, [
    [table(',', rows, '\r')],
    [table('|')],
    [table(', ')],
    [`\ufeffsep=;\r\n${table(';', rows, '\r\n')}`],
    [Buffer.from(`\ufeff${table('\t', rows, '\r\n')}`, 'utf16le')],
    [Buffer.from(table(','), 'latin1'), ['--encoding', 'windows-1252']],
    [table(':'), ['--delimiter', ':']],
    [
      `\n;;\n${table(
        ';',
        [rows[0], [], rows[1], ['', '', ''], rows[2]].map((row) => ['', ...row, '']),
      )}\n`,
    ],
    [table(',').slice(0, -2), ['--ragged']],
    [table(',', [rows[0], rows[1], rows[0], rows[2]]), [], /1 repeat of the header/],
    [`People, by id;;\n\n${table(';')}`, [], /1 line above the header/],
    [`[2025] People\nID\n${table(';')}`, ['--format', 'csv'], /2 lines above the header/],
    [`a,b,c\n1,id,3\n${table(',')}`, ['--header-line', '3'], /2 lines above the header/],
  ])
})

t.test('valid CSV is stored, wherever its quoted cells end', async (t) => {
  const texts = ['Mill Lane\nNewtown, Kent', 'serif;', 'a|', 'call back\n', 'a\r\nb\rc', '"', 'id,text', 'nul\0']
  const records = Array.from({ length: 80 }, (_, at) => ({ id: `${at + 10}`, text: texts[at % texts.length] }))
  const rows = records.map(({ id, text }) => `${id},"${text.replaceAll('"', '""')}"\n`)
  await stores(t, records, [[`id,text\n${rows.join('')}`]])
})

t.test('odd tables lose no cell', async (t) => {
  await stores(t, [{ id: '007' }, { id: 'id' }], [['id\n007\nid\n']])
  const record = { id: '1', a: '5" disk', 'a 3': '"Big" Al', 'column 4 2': '4', 'a 2': 'ID', 'column 4': '6' }
  const input = `id\ta\ta\t\ta 2\tcolumn 4\n${Object.values(record).join('\t')}\n`
  await stores(t, [record], [[input, [], /stored as "a 3"/]])
  await stores(t, [{ id: 'Total', n: '2' }], [['id,n\nTotal,2\n', [], /"Total".*delete that key/]])
})

t.test('a key that comes twice stops it, unless a flag says which to keep', async (t) => {
  const input = 'id,item\n1,tea\n1,milk\n'
  await Promise.all([
    stops(t, input, /line 3\. The key "1" comes twice, first in line 2.*--duplicates/, ['1']),
    stores(t, [{ id: '1', item: 'tea' }], [[input, ['--duplicates', 'first'], /Left out 1 record/]]),
    stores(t, [{ id: '1', item: 'milk' }], [[input, ['--duplicates', 'last']]]),
  ])
})

t.test('a second header, or rows above the first, stop it', async (t) => {
  await Promise.all([
    ...['name,id', 'id,email', 'ID,Name'].map((header) =>
      stops(t, `id,name\n1,Ada\n${header}\nBob,2\n`, /line 3\. It reads as a second header/, ['1']),
    ),
    stores(t, [{ id: 'id', name: 'Indonesian' }], [['id,name\nid,Indonesian\n', ['--single-header']]]),
    stops(t, '1,Ada\nid,name\n2,Bob\n', /--header-line 2/, []),
    stops(t, 'id\n1\n2\nx,id\n', /--header-line 4/, []),
  ])
})

t.test('quotes that may be text never join or change cells in silence', async (t) => {
  const [rows, word] = ['id\ttitle\n1\t"Night\n2\tSingle 12"\n', 'id\ttitle\n1\t"Heroes"\n']
  const apart = [
    { id: '1', title: '"Night' },
    { id: '2', title: 'Single 12"' },
  ]
  await Promise.all([
    stops(t, rows, /line 2\. Its quotes may enclose a cell over 2 lines/, []),
    stops(t, word, /line 2\. .*--quotes or --no-quotes/, []),
    stops(t, 'id\ta\tb\n1\t"Night\t"Night\n', /line 2\. A quote that opens/, []),
    stores(t, apart, [[rows, ['--no-quotes']]]),
    stores(t, [{ id: '1', title: 'Heroes' }], [[word, ['--quotes']], [word.replace('id', '"id"')]]),
  ])
})

t.test('long integers keep their digits through import, export, list and get', async (t) => {
  const [text, copy] = ['{"id":9007199254740993,"n":-12345678901234567890}', scratch()]
  const output = async (...args) => (await runTool(args)).stdout
  t.strictSame((await imported(`[${text}]`)).values, [['9007199254740993', text]])
  const table = ['--table', `t${tables}`]
  await runTool(['import', copy, '-'], { input: await output('export', directory) })
  t.equal(await output('get', copy, '9007199254740993', ...table), text)
  t.equal(JSON.parse(await output('list', copy, '--values', '--json', ...table))[0].value, text)
})
