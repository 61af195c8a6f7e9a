// Every command that only looks, as a process, on every kind of store.
import { existsSync, readdirSync, readFileSync, rmSync, statSync, truncateSync } from 'node:fs'
import { join } from 'node:path'
import { crc32 } from 'node:zlib'
import t from 'tap'
import { open } from '#src/index.js'
import { archivedAt, runJob } from '../support/archives.js'
import { copyOf, flipByte, flipInSegment, openWithGarbage, SEGMENT, UNRULY } from '../support/looking.js'
import { mockS3 } from '../support/mock-s3.js'
import { runTool } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

const RAW_CONTROL = /[^\P{Cc}\n]|\p{Bidi_Control}/u
const STACK = /\n +at /

const healthy = `${scratch()}${UNRULY}`
const store = await openWithGarbage(healthy, { shards: 2 })
await store.table(UNRULY).put(UNRULY, 'value')
const [unruly] = store
  .segments()
  .sort((a, b) => a.age - b.age || b.id - a.id)
  .filter(({ id }) => id)
await store.close()

/** A command line, and what its output must hold. */
const commandsFor = (dir, { segment = unruly.id, key = [UNRULY, '--table', UNRULY] } = {}) => [
  [['info', dir], /on disk, [\d,]+ keys\n\n +live +[\d.]+ [KM]iB/],
  [['segments', dir], /^segment +shard +slot.*\n +[\d-]+ +0 +0 +\w+/],
  [['map', dir], /shard 0 [_▁-█X+·]{5}/],
  [['dump', dir, String(segment)], /partial segment at \d+: commit \d+.*\n +\d+ +(live|dead) /],
  [['find', dir, ...key], /\ncurrent +\d+/],
  [['top', dir, '--count', '1', '--interval', '0.1'], /^time +writing.*\n.* MiB\n$/],
  [['report', dir, '--output', '-'], /^<!doctype html>.*<\/html>\n$/s],
  [['advise', dir], /\n0\.1 +[\d.]+ MiB/],
]

function fingerprint(dir) {
  const paths = readdirSync(dir).map((name) => join(dir, name))
  return [statSync(dir).mtimeMs, ...paths.map((path) => [path, statSync(path).mtimeMs, crc32(readFileSync(path))])]
}

async function runAll(t, commands, expectedStatus, complaint) {
  const results = await Promise.all(commands.map(([args]) => runTool(args)))
  results.forEach(({ status, stdout, stderr }, at) => {
    const [[name], expected] = commands[at]
    t.equal(status, expectedStatus, `${name} exits with ${expectedStatus}`, { stderr })
    t.match(stdout, expected, `${name} shows the store`)
    t.match(stderr, complaint, `${name} says what is wrong, and no more`)
    t.notMatch(stdout + stderr, RAW_CONTROL, `${name} escapes names`)
    t.notMatch(stderr, STACK)
  })
}

t.test('a healthy store is shown and left as it was', async (t) => {
  const before = fingerprint(healthy)
  await runAll(t, commandsFor(healthy), 0, /^$/)
  t.same(fingerprint(healthy), before)
})

t.test('a store that is being written and cleaned', async (t) => {
  const dir = copyOf(healthy)
  const live = await open(dir, { maxGarbage: 0.3 })
  await live.clean()
  // Full, and near the start of its file, so the cleaner has no cause to take it.
  const full = live.segments().find(({ liveBytes }) => liveBytes > 0.97 * SEGMENT)
  let next = 0
  const write = () =>
    live.batch(
      Array.from({ length: 20 }, () => ({ type: 'put', key: `hot${next++ % 300}`, value: Buffer.alloc(1000) })),
    )
  await write()
  const writer = setInterval(write, 10)
  await runAll(t, commandsFor(dir, { segment: full.id, key: ['hot1'] }), 0, /^$/)
  clearInterval(writer)
  await live.close()
})

t.test('a damaged summary', async (t) => {
  const dir = copyOf(healthy)
  flipInSegment(dir, { shard: 0, slot: 1 }, 60)
  const before = fingerprint(dir)
  await runAll(t, commandsFor(dir), 1, /A summary is damaged \(shard 0, segment \d+, offset 32\)\.\n.*segstore check/)
  t.same(fingerprint(dir), before)
})

t.test('both checkpoints lost', async (t) => {
  const dir = copyOf(healthy)
  flipByte(join(dir, 'checkpoint-a'), 100)
  rmSync(join(dir, 'checkpoint-b'))
  await runAll(t, [...commandsFor(dir), [['dump', dir], /checkpoint-b +missing/]], 1, /Both checkpoints/)
  t.match((await runTool(['info', dir])).stdout, /1,501 keys/, 'every key is still counted')
})

t.test('one checkpoint lost, a shard missing, a shard cut short', async (t) => {
  const [first, second, third] = [copyOf(healthy), copyOf(healthy), copyOf(healthy)]
  flipByte(join(first, 'checkpoint-a'), 100)
  rmSync(join(second, 'shard-001'))
  truncateSync(join(third, 'shard-001'), 2.5 * SEGMENT)
  await runAll(t, [[['dump', first], /checkpoint-b +generation \d+/]], 1, /checkpoint-a is missing or damaged/)
  await runAll(t, [[['map', second], /shard 0 [^X]+\n +shard 1 X+\n/]], 1, /shard 1 is missing/)
  await runAll(t, [[['map', third], /shard 1 [^X]{2}X+\n/]], 1, /shard 1 is cut short/)
})

t.test('archived segments are shown without the network, and are no damage', async (t) => {
  const [s3, dir] = [await mockS3(t), scratch()]
  await (await openWithGarbage(dir, { keys: 300, overwrites: 0, ...archivedAt(s3) })).close()
  await runJob(dir, 'push', { all: true })
  s3.requests.length = 0
  const commands = [
    [['info', dir], /\narchive +[\d.]+ KiB in s3:/],
    [['map', dir], /archive █{4}/],
    [['dump', dir, '1'], /archived\n.* live +put +\d+ +1000 +- +\(default\) key0\n/s],
    [['find', dir, 'key0'], /\ncurrent /],
  ]
  await runAll(t, commands, 0, /^$/)
  t.same(s3.requests, [])
})

t.test('what is no store is refused, and not made one', async (t) => {
  const dir = scratch()
  await runAll(
    t,
    commandsFor(dir).map(([args]) => [args, /^$/]),
    1,
    /^segstore: .* is not a store.*SEGSTORE_NOT_A_STORE\)\n$/,
  )
  t.notOk(existsSync(dir))
})

t.test('a store with nothing in it', async (t) => {
  const dir = scratch()
  await (await open(dir)).close()
  const commands = [
    [['info', dir], /0 keys/],
    [['segments', dir], /No segment is worth cleaning/],
    [['advise', dir], /No sealed segment is worth cleaning/],
    [['report', dir, '-o', '-'], /^(?!.*(NaN|Infinity)[%"])/s],
  ]
  await runAll(t, commands, 0, /^$/)
})
