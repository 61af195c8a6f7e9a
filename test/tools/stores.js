// Stores to move, check and damage.
import { createHash } from 'node:crypto'
import { closeSync, openSync, readdirSync, readFileSync, rmSync, writeSync } from 'node:fs'
import { join } from 'node:path'
import { sessionOf } from '#src/api/store.js'
import { files } from '#src/files/index.js'
import { open } from '#src/index.js'
import { realDisk } from '#src/io/real-disk.js'
import { forgivingDisk } from '#src/tools/inspect/forgiving-disk.js'
import { scratch } from '../support/scratch.js'
import { openStoreOn, saveNoDeadBits } from '../support/simulated-store.js'

/** Bytes that do not compress, and depend on the label alone. */
export const noise = (label, length) => createHash('shake256', { outputLength: length }).update(label).digest()

export async function makeStore(fill, options) {
  const directory = scratch()
  const store = await open(directory, { segmentSize: 65536, ...options })
  await fill?.(store)
  await store.close()
  return directory
}

/** One of everything that a store can hold. */
export async function fillRichly(store) {
  await store.put('text', 'grüß dich\n\u2028\x1b[2J')
  await store.put('', '')
  await store.put(Buffer.of(0xff, 0, 0xfe), noise('binary', 100))
  await store.put('marked', '\ufeffstarts with a byte-order mark')
  await store.put('large', noise('large', 150_000))
  await store.put('expiring', 'later', { ttl: 3_600_000 })
  await store.put('deleted', 'gone')
  await store.delete('deleted')
  await store.table('packed', { compression: true }).put('zeros', Buffer.alloc(50_000))
  await store.table('users', { encoding: 'json', indexes: { age: (user) => user.age } }).put('ann', { age: 41 })
  const fs = files(store)
  await fs.mkdir('/docs/empty', { recursive: true })
  await fs.writeFile('/docs/readme', 'read me', { mode: 0o600 })
  await fs.writeFile('/docs/nothing', '')
  await fs.writeFile(Buffer.from('/docs/\xff', 'latin1'), noise('file', 300_000))
  await fs.symlink('docs/readme', '/link')
  await fs.utimes('/docs/readme', 1.234567, 1_700_000_000.123456)
  const sparse = await fs.open('/sparse', 'w')
  await sparse.write('middle', 100_000)
  await sparse.truncate(400_000)
  await sparse.close()
}

/** The keys of all users' tables, as `table:key` in latin1, and all files, by path. */
export async function contentsOf(directory) {
  const store = await open(directory, { readOnly: true })
  const { engine } = sessionOf(store)
  const contents = {}
  for (const table of engine.tableNames().filter((name) => !name.startsWith('\0'))) {
    for (const found of engine.scan(table, {}, Infinity)) {
      const value = (await engine.reading(() => engine.read(found))).toString('latin1')
      contents[`${table}:${found.key.toString('latin1')}`] = found.expiresAtMs ? [value, found.expiresAtMs] : value
    }
  }
  const fs = files(store)
  const visit = async (path) => {
    const bytes = Buffer.from(path, 'latin1')
    const stats = await fs.lstat(bytes)
    const held = stats.isFile()
      ? await fs.readFile(bytes, 'latin1')
      : stats.isSymbolicLink() && (await fs.readlink(bytes))
    contents[path] = { mode: stats.mode, atimeMs: stats.atimeMs, mtimeMs: stats.mtimeMs, held }
    if (stats.isDirectory()) for (const name of await fs.readdir(bytes, 'latin1')) await visit(join(path, name))
  }
  if ((await fs.readdir('/')).length > 0) await visit('/')
  await store.close()
  return contents
}

/** Changes if any of a directory's files does. */
export function fingerprint(directory) {
  const digest = (name) =>
    createHash('sha1')
      .update(readFileSync(join(directory, name)))
      .digest('hex')
  return readdirSync(directory).map((name) => `${name} ${digest(name)}`)
}

export function overwrite(path, position, bytes) {
  const descriptor = openSync(path, 'r+')
  writeSync(descriptor, bytes, 0, bytes.length, position)
  closeSync(descriptor)
}

export const flipAt = (path, position) => overwrite(path, position, Buffer.of(readFileSync(path)[position] ^ 1))

/** Flips a bit `distance` bytes after the first place where a shard holds `needle`. Keys lie in summaries. */
export function flip(directory, needle, distance = 0) {
  for (const name of readdirSync(directory).filter((each) => each.startsWith('shard-'))) {
    const position = readFileSync(join(directory, name)).indexOf(needle)
    if (position < 0) continue
    flipAt(join(directory, name), position + distance)
    return position
  }
  throw new Error(`no shard holds ${needle}`)
}

/** Keeps overwriting every key, a round to a commit, and cleaning. The function that it gives stops it. */
export function churn(store, keys = 100) {
  let isStopped = false
  const work = (async () => {
    for (let round = 0; !isStopped; round++) {
      const value = String(round).padEnd(500)
      await store.batch(Array.from({ length: keys }, (_, at) => ({ type: 'put', key: `key-${at}`, value })))
      if (round % 10 === 9) await store.clean()
    }
  })()
  return () => {
    isStopped = true
    return work
  }
}

/** A store with what a format holds, and with `hasRuns` an index on disk however few its keys. Nothing is cleaned by itself. */
export async function openInFormat(directory, format, { hasRuns, ...more } = {}) {
  const options = { segmentSize: 65536, cleaner: 'external', indexBytes: hasRuns ? 40_000 : undefined, ...more }
  const store = await openStoreOn(realDisk, directory, options, { connect: undefined })
  if (format === 1) saveNoDeadBits(sessionOf(store))
  return store
}

export async function makeInFormat(format, fill, options) {
  const directory = scratch()
  const store = await openInFormat(directory, format, options)
  await fill(store, directory)
  await store.close()
  return directory
}

/** Keys from `k${from}` up to, and without, `k${to}`, a hundred to a commit. Without a value, it deletes them. */
export async function writeKeys(table, from, to, value, options) {
  for (let start = from; start < to; start += 100) {
    const keys = Array.from({ length: Math.min(100, to - start) }, (_, at) => `k${start + at}`)
    await table.batch(keys.map((key) => (value ? { type: 'put', key, value, ...options } : { type: 'delete', key })))
  }
}

/** Of a place as `layoutOf` gives it. */
export const wipe = ({ path, position, length }) => overwrite(path, position, Buffer.alloc(length, 0x55))

export const loseCheckpoints = (directory) =>
  ['a', 'b'].forEach((copy) => rmSync(join(directory, `checkpoint-${copy}`)))

/** Until the test ends. A salvage reads through a disk of its own. */
export function setClock(t, nowMs) {
  for (const disk of [realDisk, forgivingDisk]) t.capture(disk, 'nowMs', nowMs)
}
