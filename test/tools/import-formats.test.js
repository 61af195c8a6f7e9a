// Input that arrives in pieces of any size, and the files of other programs. test/cli/commands/import.test.js has the tables.
import { existsSync, mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { gzipSync } from 'node:zlib'
import t from 'tap'
import { open } from '#src/index.js'
import { refuseDirectory } from '#src/tools/import/foreign.js'
import { importLines } from '#src/tools/import/import.js'
import { scratch } from '../support/scratch.js'
import { noise } from './stores.js'

// One live owner takes every import, each into a table of its own.
const directory = scratch()
const store = await open(directory)
t.teardown(() => store.close())
let tables = 0

async function* chunked(input, chunkBytes) {
  const bytes = Buffer.from(input)
  for (let at = 0; at < bytes.length; at += chunkBytes) yield bytes.subarray(at, at + chunkBytes)
}

async function imported(input, options, chunkBytes = 3) {
  const [table, notes, values] = [`t${++tables}`, [], {}]
  const all = { keyField: 'id', table, onNote: (note) => notes.push(note), ...options }
  const { line, message } = await importLines(directory, chunked(input, chunkBytes), all).catch((error) => error)
  for await (const [key, value] of store.table(table, { encoding: 'utf8' }).entries()) values[key] = value
  return { values, notes: notes.join(' '), line, message }
}

t.test('JSON in any layout keeps its digits and its strings', async (t) => {
  const records = [
    '{"id":"007","n":12345678901234567890,"s":"a } \\" \\\\ \ufeffzoë 🙂"}',
    '{"id":1.0,"in":[{"id":2},[]]}',
  ]
  const expected = { '007': records[0], '1.0': records[1] }
  const spread = records.map((text) => text.replace('{', '{\n  ').replaceAll(',"', ',\n  "').replace(/}$/, '\n}'))
  const forms = {
    'an array on one line': `[${records.join(',')}]`,
    'an indented array': `[\n${spread.join(',\n')}\n]\n`,
    'two arrays': records.map((text) => `[${text}]\n`).join(''),
    'objects over several lines': spread.join('\n'),
    'objects on one line': records.join(' '),
    'lines, then several': `${records[0]}\n${spread[1]}`,
    'CRLF and a byte-order mark': `\ufeff[\r\n${spread.join(',\n').replaceAll('\n', '\r\n')}]\r\n`,
    'UTF-16': Buffer.from(`\ufeff[${records.join(',')}]`, 'utf16le'),
    gzip: gzipSync(`[${records.join(',')}]`),
  }
  for (const [name, input] of Object.entries(forms)) {
    for (const chunkBytes of [1, 65536]) t.strictSame((await imported(input, {}, chunkBytes)).values, expected, name)
  }
})

t.test('an array on one line is stored while it arrives', async (t) => {
  const records = Array.from({ length: 2000 }, (_, id) => `{"id":${id}}`)
  async function* chunks() {
    yield Buffer.from(`[${records.join(',')}`)
    t.ok(await store.table('streamed').get('0'))
    yield Buffer.from(']')
  }
  t.has(await importLines(directory, chunks(), { keyField: 'id', table: 'streamed' }), { stored: 2000 })
})

t.test('broken JSON stops at the line where its record starts', async (t) => {
  const cases = [
    ['[\n{"id":1},\n{"id":2,\n"a":}\n]', 3, /"}" is not expected in line 4/],
    ['[\n{"id":1},\n{"id":2', 3, /ends in the middle/],
    ['[\n{"id":1},\n7,\n]', 3, /a number, not an object/],
    ['{"id":1}\n\n12', 3, /a number, not an object/],
    ['{"id":1}\n\n"ab', 3, /not JSON/],
    ['[\n{"id":1},\n]', 3, /comma before it/],
  ]
  for (const [input, line, message] of cases) {
    const result = await imported(input)
    t.match(result, { line, message })
    t.same(Object.keys(result.values), ['1'])
  }
})

t.test('line ends and characters may be cut anywhere, and a bad byte is blamed on its own line', async (t) => {
  for (const end of ['\n', '\r\n', '\r']) {
    const text = ['id,n', '1,"ë', '🙂"', '2,'].join(end)
    const inputs = [
      Buffer.concat([Buffer.from(text), Buffer.of(0xff)]),
      Buffer.from(`\ufeff${text}\ud800${end}`, 'utf16le'),
      Buffer.from(`\ufeff${text}\ud800${end}`, 'utf16le').swap16(),
    ]
    for (const input of inputs) {
      for (const chunkBytes of [1, 65536]) {
        const { values, ...stop } = await imported(input, {}, chunkBytes)
        t.strictSame(values, { 1: JSON.stringify({ id: '1', n: `ë${end}🙂` }) })
        t.match(stop, { line: 4, message: /not valid UTF-(8|16)/ })
      }
    }
  }
})

t.test('a named encoding is exact, and a byte-order mark overrules it', async (t) => {
  const cases = [
    [Buffer.from('id\n\x80\x93', 'latin1'), 'windows-1252'],
    [Buffer.from('id\n€“', 'utf16le'), 'utf-16le'],
    ['\ufeffid\n€“', 'windows-1252'],
  ]
  for (const [input, encoding] of cases) t.same(Object.keys((await imported(input, { encoding })).values), ['€“'])
  t.match(await imported(Buffer.from('id\n\x82', 'latin1'), { encoding: 'shift_jis' }), {
    line: 2,
    message: /SHIFT_JIS/,
  })
})

t.test('a key field is found whatever its case and spaces', async (t) => {
  for (const input of ['n; User ID \n1;7\n', '{"userId":7}', '{"User id":8,"userid":7}']) {
    t.same(Object.keys((await imported(input, { keyField: 'userid' })).values), ['7'], input)
  }
  t.same(Object.keys((await imported('{"User":{"ID":7}}', { keyField: 'user.id' })).values), ['7'])
})

t.test('a bad row is named, and those before it are stored', async (t) => {
  const cases = [
    [',b', /column "id" is empty/],
    ['2', /1 cell, and the header has 2.*--ragged/],
    ['2,b,', /3 cells, and the header has 2.*--ragged/],
    ['2,b,c', /3 cells, and the header has 2/],
    ['2,"b', /quote.*not closed/],
    ['2,"b\n3,5" disk', /quote.*not closed/],
    ['2,\xe9', /not valid UTF-8.*--encoding/],
  ]
  for (const [bad, message] of cases) {
    const result = await imported(Buffer.from(`id,n\n1,"a\nb"\n${bad}\n4,d\n`, 'latin1'))
    t.match(result, { line: 4, message })
    t.same(Object.keys(result.values), ['1'])
  }
  t.match(await imported('a;b\n1;id\n2;3\n'), { message: /Line 2 names the column.*--header-line/ })
  t.match(await imported('a;b\n2;3\n'), { message: /no column "id", only "a", "b"/ })
  t.match(await imported('a;b\n1;2\n', { keyField: undefined }), { message: /--key.*"a", "b"/ })
})

t.test('an input without records gets a warning', async (t) => {
  for (const input of ['', '\ufeff\r\n', gzipSync('')]) t.match(await imported(input), { notes: /input is empty/ })
  for (const input of ['[]', 'id,name\n']) t.match(await imported(input), { notes: /no records/ })
})

t.test("another program's file is named for what it is, and makes no store", async (t) => {
  const target = scratch()
  const cases = [
    ['SQLite format 3\0\x10\0', /SQLite.*sqlite3 -json/],
    [`${'\0'.repeat(16)}\xde\xc0\xef\xbe`, /LMDB.*lmdb package/],
    [`${'\0'.repeat(24)}\xde\xc0\xef\xbe`, /LMDB/],
    ['REDIS0011\xfa', /Redis/],
    [`PK\x03\x04${'\0'.repeat(26)}[Content_Types].xml`, /spreadsheet.*CSV/],
    ['PRAGMA foreign_keys=OFF;\n', /SQL dump/],
    [noise('binary', 600).toString('latin1'), /binary data/],
    [noise('level', 600).toString('latin1'), /LevelDB.*classic-level/, 'db/000005.ldb'],
  ]
  for (const [input, message, name] of cases) {
    await t.rejects(importLines(target, chunked(Buffer.from(input, 'latin1'), 64), { keyField: 'id', name }), message)
  }
  t.notOk(existsSync(target))
  mkdirSync(target)
  for (const name of ['CURRENT', 'MANIFEST-000002']) writeFileSync(join(target, name), '')
  t.throws(() => refuseDirectory(target), /LevelDB/)
  t.throws(() => refuseDirectory(directory), /is a store.*segstore copy/)
})
