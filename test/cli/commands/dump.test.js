import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { open } from '#src/index.js'
import { askTool, copyOf, flipInSegment, SEGMENT } from '../../support/looking.js'
import { runTool } from '../../support/processes.js'
import { scratch } from '../../support/scratch.js'

const dir = scratch()
const startMs = Date.now()
const store = await open(dir, { segmentSize: SEGMENT, cleaner: 'external' })
await store.put('twice', 'first')
await store.put('twice', 'second')
await store.put('gone', 'value')
await store.delete('gone')
await store.put(Buffer.of(0xff, 0), 'binary', { ttl: 1e9 })
await store.table('old').put('cleared', 'value')
await store.table('old').clear()
await store.table('blobs').put('large', Buffer.alloc(20_000))
await store.close()
// Closing has saved the dead bits, in a commit of its own, and the tombstone has died with that.
const reader = await open(dir, { readOnly: true })
const rows = reader.segments().filter(({ id }) => id)
const { commit: lastCommit } = reader.stats()
await reader.close()

const dumps = await Promise.all(rows.map(({ id }) => askTool(['dump', dir, id])))
const entriesIn = ({ partials }) => partials.flatMap(({ entries }) => entries)
const entries = dumps.flatMap(entriesIn).sort((a, b) => a.version - b.version)

t.test('every entry is shown, live or dead as the usage table counts it', async (t) => {
  const named = entries.filter(({ type }) => type === 'put' || type === 'delete')
  t.same(
    named.map(({ type, table, key, keyBase64, live }) => [type, table, key ?? keyBase64, live]),
    [
      ['put', '', 'twice', false],
      ['put', '', 'twice', true],
      ['put', '', 'gone', false],
      ['delete', '', 'gone', false],
      ['put', '', '/wA=', true],
      ['put', null, 'cleared', false],
      ['put', 'blobs', 'large', true],
    ],
  )
  t.same(
    dumps.map(entriesIn).map((all) => [all.length, all.filter(({ live }) => live).length]),
    rows.map((row) => [row.entries, row.liveEntries]),
  )
  const text = (await Promise.all(rows.map(({ id }) => runTool(['dump', dir, `${id}`]))))
    .map(({ stdout }) => stdout)
    .join('')
  for (const line of [
    /\\xff\\x00 +\[expires 2/,
    /marker .* table blobs/,
    /blobs chunk 2 of version/,
    /large +\[in chunks\]/,
  ])
    t.match(text, line)
})

t.test('offsets and checksums are those in the file', async (t) => {
  const file = readFileSync(join(dir, 'shard-000')).subarray(rows[0].slot * SEGMENT)
  const [partial] = dumps[0].partials
  const [{ offset, checksum, valueBytes }] = partial.entries
  t.equal(file.readUInt32LE(partial.offset), parseInt(partial.checksum, 16))
  t.equal(file.readUInt32LE(offset), parseInt(checksum, 16))
  t.equal(file.toString('utf8', offset + 4, offset + 4 + valueBytes), 'first')
})

t.test('damage is pointed out, and what follows it is still shown', async (t) => {
  const copy = copyOf(dir)
  const [first, second, ...rest] = dumps[0].partials
  flipInSegment(copy, rows[0], 12)
  flipInSegment(copy, rows[0], first.entries[0].offset + 5)
  flipInSegment(copy, rows[0], second.offset + 12)
  const { header, partials, problems } = await askTool(['dump', copy, rows[0].id], 1)
  t.equal(header, null)
  t.same(
    partials.map(({ commit }) => commit),
    [first, ...rest].map(({ commit }) => commit),
  )
  t.equal(partials[0].entries[0].damaged, true)
  t.match(problems, [/header is damaged/, `offset ${first.entries[0].offset})`, `offset ${second.offset})`])
})

t.test('the commits, with their times', async (t) => {
  const { commits } = await askTool(['dump', dir, 'commits'])
  t.same(
    commits.map(({ commit }) => commit),
    Array.from({ length: lastCommit }, (_, at) => at + 1),
  )
  t.ok(
    commits.every(
      ({ timeMs, parts, partsOnDisk }) => timeMs >= startMs && timeMs <= Date.now() && parts === partsOnDisk,
    ),
  )
  t.equal(
    commits.reduce((sum, commit) => sum + commit.entries, 0),
    entries.length,
  )
})

t.test('the checkpoint', async (t) => {
  const { copies, checkpoint } = await askTool(['dump', dir, 'checkpoint'])
  t.has(checkpoint, { closed: true, commit: lastCommit, rows: rows.map(({ id, liveBytes }) => ({ id, liveBytes })) })
  t.same(
    copies.map(({ generation }) => generation),
    [checkpoint.generation, checkpoint.generation],
  )
})

t.test('a segment that is not there', async (t) => {
  t.match(await runTool(['dump', dir, '99']), { status: 2, stderr: /There is no segment 99/ })
  t.match(await runTool(['dump', dir, '1e3']), { status: 2, stderr: /"1e3" is not a segment's id/ })
})
