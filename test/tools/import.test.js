import { existsSync } from 'node:fs'
import { gzipSync } from 'node:zlib'
import t from 'tap'
import { files } from '#src/files/index.js'
import { open } from '#src/index.js'
import { checkStore } from '#src/tools/check/check.js'
import { exportRecords } from '#src/tools/export.js'
import { importLines } from '#src/tools/import/import.js'
import { SeenKeys } from '#src/tools/import/seen-keys.js'
import { withSource } from '#src/tools/source.js'
import { longOnly } from '../support/form.js'
import { scratch } from '../support/scratch.js'
import { contentsOf, fillRichly, makeStore, noise } from './stores.js'

async function* chunked(input, chunkBytes = 65536) {
  const bytes = Buffer.from(input)
  for (let at = 0; at < bytes.length; at += chunkBytes) yield bytes.subarray(at, at + chunkBytes)
}

async function exported(directory) {
  const lines = []
  const hooks = { onFailure: (error) => t.error(error), isWhole: () => true }
  await withSource(directory, async (source) => {
    for await (const record of exportRecords(source, hooks)) lines.push(JSON.stringify(record))
  })
  return lines
}

const failureOf = (importing) =>
  importing.then(
    () => ({ message: 'it did not stop' }),
    (error) => error,
  )
const utf16 = (text) => Buffer.from(text, 'utf16le')
const latin1 = (text) => Buffer.from(text).toString('latin1')
const rich = await makeStore(fillRichly)
const richLines = await exported(rich)

t.test('an export comes back exactly, into a new store and over itself', async (t) => {
  const directory = scratch()
  for (const replaced of [0, 8]) {
    t.same(await importLines(directory, chunked(richLines.join('\n'))), { stored: 16, replaced })
    t.same(await contentsOf(directory), await contentsOf(rich))
    t.same(await exported(directory), richLines, 'with its holes and compression')
    t.same((await checkStore(directory)).problems, [])
  }
})

t.test('of two exports that are joined, the first of each key and file can be kept', async (t) => {
  const other = await makeStore((store) => files(store).writeFile('/link', 'not a link'))
  const input = [...richLines, ...(await exported(other))].join('\n')
  t.match(await failureOf(importLines(scratch(), chunked(input))), { message: /path "\/link" comes twice/ })
  const directory = scratch()
  await importLines(directory, chunked(`${input}\n${richLines.join('\n')}`), { duplicates: 'first' })
  t.same(await contentsOf(directory), await contentsOf(rich))
})

t.test('every key is remembered with its line, and apart from those of other tables', async (t) => {
  const seen = new SeenKeys()
  const lines = Array.from({ length: 20_000 }, (_, at) => at + 1)
  const addAll = (table) => lines.map((line) => seen.add(table, Buffer.from(`${line}`), line) ?? 0).join()
  for (const table of ['', '1']) t.equal(addAll(table), lines.map(() => 0).join())
  t.equal(addAll(''), lines.join())
})

t.test('files join those that are there, and an index learns of imported keys', async (t) => {
  const declared = { encoding: 'json', indexes: { age: (user) => user.age } }
  const directory = await makeStore(async (store) => {
    await files(store).writeFile('/mine', 'kept')
    await store.table('users', declared).put('bob', { age: 41 })
  })
  await importLines(directory, chunked(richLines.join('\n')))
  const store = await open(directory)
  t.teardown(() => store.close())
  t.equal(await files(store).readFile('/mine', 'utf8'), 'kept')
  t.equal(await files(store).readFile('/link', 'utf8'), 'read me')
  const found = []
  for await (const [key] of store.table('users', declared).find('age', 41)) found.push(key)
  t.same(found, ['ann', 'bob'])
})

t.test('an export that is cut short says so, and leaves no part of a file', async (t) => {
  const lastOfFile = richLines.findLastIndex((line) => line.includes('"offset":262144'))
  const directory = scratch()
  t.match(await failureOf(importLines(directory, chunked(richLines.slice(0, lastOfFile).join('\n')))), {
    message: /37856 bytes of the file .* are missing/,
  })
  t.notOk('/docs/\xff' in (await contentsOf(directory)))
  t.same((await checkStore(directory)).problems, [])
  const cut = importLines(directory, chunked(richLines.slice(0, 3).join('\n')))
  t.match(await failureOf(cut), { message: /no end mark/, report: { stored: 2 } })
})

t.test('files are stored beside an application too', async (t) => {
  const directory = scratch()
  const store = await open(directory)
  t.teardown(() => store.close())
  t.same(await importLines(directory, chunked(richLines.join('\n'))), { stored: 16, replaced: 0 })
  t.same(await contentsOf(directory), await contentsOf(rich))
})

t.test("users' own lines, however they were saved", async (t) => {
  const lines = ['{"id": "zoë 🙂", "n": 12345678901234567890}', '{"note": "\\"id\\": 1", "id": 9007199254740993}']
  const expected = { [latin1(':zoë 🙂')]: latin1(lines[0]), ':9007199254740993': lines[1] }
  const text = `${lines.join('\n')}\n`
  const forms = {
    plain: text,
    'no final newline': text.trimEnd(),
    'a byte-order mark': `\ufeff${text}`,
    'joined files with marks': lines.map((line) => `\ufeff${line}\n`).join(''),
    CRLF: text.replaceAll('\n', '\r\n'),
    CR: text.replaceAll('\n', '\r'),
    'blank lines and spaces': `\n \n ${lines.join('\t\n\n')}\n\n`,
    'UTF-16LE': utf16(`\ufeff${text}`),
    'UTF-16BE': utf16(`\ufeff${text}`).swap16(),
    gzip: gzipSync(text),
    'two gzip members': Buffer.concat(lines.map((line) => gzipSync(`${line}\n`))),
    'gzip of UTF-16 with CRLF': gzipSync(utf16(`\ufeff${text.replaceAll('\n', '\r\n')}`)),
  }
  for (const [name, input] of Object.entries(forms)) {
    const directory = await makeStore()
    await importLines(directory, chunked(input, 1), { keyField: 'id' })
    t.same(await contentsOf(directory), expected, name)
  }
})

t.test('a named encoding, a nested field, a table and repeated keys', async (t) => {
  const directory = await makeStore()
  const input = Buffer.from('{"a":{"b":"\x80\xe9"},"n":1}\n{"a":{"b":"\x80\xe9"},"n":2}', 'latin1')
  const options = { keyField: 'a.b', table: 't', encoding: 'windows-1252', duplicates: 'last' }
  t.same(await importLines(directory, chunked(input), options), { stored: 2, replaced: 1 })
  t.same(await contentsOf(directory), { [latin1('t:€é')]: latin1('{"a":{"b":"€é"},"n":2}') })
})

t.test('a bad line is named, and those before it are stored', async (t) => {
  const own = [
    ['{"id": 3', /not JSON/],
    ['{"id": "\xe9"}', /not valid UTF-8.*--encoding/],
    ['{"uid": 3}', /no field "id", only "uid"/],
    ['{"ID": 3, "Id": 4}', /could be any of "ID", "Id"/],
    ['{"id": NaN}', /no NaN/],
    ['{"id": null}', /"id" is null/],
    ['{"id": "\\ud800"}', /lone surrogate/],
    [`{"id": "${'k'.repeat(4097)}"}`, /over the limit of 4096/],
    ['{"id": "1"}', /key "1" comes twice, first in line 1/],
    ['[[3]]', /an array, not an object/],
  ].map((row) => ['{"id":1}', { keyField: 'id' }, ...row])
  const exports = [
    ['{"id": 3}', /"key" is missing.*--key FIELD/],
    ['{"key": "k", "value": "v", "ttl": 5}', /"ttl" is not expected/],
    ['{"key": "k", "value": {}}', /"value" must be a string/],
    ['{"key": "k", "valueBase64": "a*b="}', /not base64/],
    ['{"key": "k", "value": "\\ud800"}', /surrogate/],
    ['{"table": "\\u0000files.inodes", "key": "k", "value": ""}', /segstore's own/],
    ['{"keyBase64": "MQ==", "value": ""}', /comes twice/],
    ['{"key": "k", "value": "", "expiresAtMs": 9007199254740993}', /must be a whole number/],
    ['{"segstore": "export", "version": 3}', /Upgrade/],
    ['{"type": "data", "offset": 0, "data": ""}', /belongs to no file/],
  ].map((row) => ['{"key":"1","value":""}', {}, ...row])
  for (const [good, options, bad, message] of [...own, ...exports]) {
    const directory = await makeStore()
    const input = Buffer.from(`${good}\r\n\r\n${bad}\r\n${good.replace('1', '2')}`, 'latin1')
    t.match(await failureOf(importLines(directory, chunked(input, 3), options)), { line: 3, message })
    t.same(Object.keys(await contentsOf(directory)), [':1'])
  }
})

t.test('input that is wrong from its start makes no store, and an empty one does', async (t) => {
  const directory = scratch()
  const refuses = (input, message) => t.rejects(importLines(directory, chunked(input), { keyField: 'id' }), message)
  await refuses('{"users": [\n  {"id": 1}\n]}', /no field "id".*records are in "users"/)
  await refuses('PK\x03\x04....', /zip archive/)
  await refuses(Buffer.from('fffe00007b000000', 'hex'), /UTF-32/)
  await refuses(richLines[0], /without --key/)
  await refuses(utf16('\ufeff{"id":1}').subarray(0, -1), /not valid UTF-16LE/)
  await refuses(utf16('{"id":1}'), /--encoding utf-16le/)
  t.notOk(existsSync(directory))
  t.same(await importLines(directory, chunked('')), { stored: 0, replaced: 0 })
  t.same(await contentsOf(directory), {})
})

t.test('gzip that is cut short or damaged, and a store that fills up, stop at the right line', longOnly, async (t) => {
  const many = Array.from({ length: 3000 }, (_, id) =>
    JSON.stringify({ id, text: noise(`${id}`, 400).toString('hex') }),
  )
  const cases = [
    [gzipSync(many.join('\n')).subarray(0, 200_000), {}, /gzip data is cut short/],
    [Buffer.concat([gzipSync(many.join('\n')).subarray(0, -8), Buffer.alloc(8)]), {}, /damaged.*so may be the records/],
    [many.join('\n'), { maxBytes: 2 * 1024 * 1024 }, /SEGSTORE_FULL/],
  ]
  for (const [input, settings, message] of cases) {
    const directory = await makeStore(undefined, settings)
    const failure = await failureOf(importLines(directory, chunked(input), { keyField: 'id' }))
    t.match(failure, { message })
    t.ok(failure.report.stored > 0)
    t.equal(failure.line, failure.report.stored + 1)
    t.equal(Object.keys(await contentsOf(directory)).length, failure.report.stored)
  }
})
