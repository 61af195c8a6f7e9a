// Uses the library, the daemon and the tool as an installed package, on whatever runtime runs it.
import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdtempSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join, posix } from 'node:path'
import { text } from 'node:stream/consumers'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import Keyv from 'keyv'
import { open } from 'segstore'
import { files, nodeFs } from 'segstore/files'
import { KeyvSegstore } from 'segstore/keyv'
import { SegstoreLevel } from 'segstore/level'

const [role, given] = process.argv.slice(2)
if (role === 'write and exit') {
  const store = await open(given).catch(({ code }) => (console.log(code), process.exit(0)))
  await store.put('from', 'another process')
  console.log('wrote')
  process.exit(0)
}

const { bin } = createRequire(import.meta.url)('segstore/package.json')
const work = mkdtempSync('tour-')
const directory = join(work, 'store')

async function run(program, ...args) {
  const child = spawn(process.execPath, [...(process.versions.deno ? ['run', '-A'] : []), program, ...args])
  const [output, errors, [status]] = await Promise.all([text(child.stdout), text(child.stderr), once(child, 'close')])
  assert.equal(status, 0, `${program} ${args.join(' ')}: ${output}${errors}`)
  return output.trim()
}
const command = (name, ...args) => run(join('node_modules/segstore', bin[name]), ...args)
const anotherWriter = (path = directory) => run(fileURLToPath(import.meta.url), 'write and exit', path)

const store = await open(directory, { cleaner: 'daemon', segmentSize: 65536 })
assert.equal(await anotherWriter(), 'SEGSTORE_LOCKED')
if (process.platform === 'win32') assert.equal(await anotherWriter(directory.toUpperCase()), 'SEGSTORE_LOCKED')
await assert.rejects(open(directory), { code: 'SEGSTORE_LOCKED' })
while (!existsSync(join(directory, 'cleanerd.pid'))) await sleep(20)
for (let i = 0; i < 1000 || store.stats().segmentsCleaned === 0; i++) {
  await store.put(`k${i % 50}`, Buffer.alloc(4000, i % 50), { sync: i % 500 === 0 })
}
assert.deepEqual(await store.get('k7'), Buffer.alloc(4000, 7))

const users = store.table('users', { encoding: 'json', compression: true, indexes: { city: (user) => user.city } })
await store.transaction((tx) => tx.table(users).put('ada', { city: 'London', notes: 'x'.repeat(300_000) }))
assert.deepEqual(
  (await users.find('city', 'London').toArray()).map(([key]) => key),
  ['ada'],
)

await command('segstore', 'put', directory, 'greeting', 'hello')
assert.equal(String(await store.get('greeting')), 'hello')
const reader = await open(directory, { readOnly: true })
assert.equal((await reader.keys().toArray()).length, 51)
await reader.close()

for (const fs of [files(store), nodeFs(store)]) {
  await once(fs.createWriteStream('/streamed.txt').end('streamed'), 'close')
  assert.equal(await text(fs.createReadStream('/streamed.txt')), 'streamed')
}
assert.equal(nodeFs(store).readFileSync('/streamed.txt', 'utf8'), 'streamed')
await assert.rejects(files(store).stat('/none'), { code: 'ENOENT' })
await store.close()
assert.deepEqual(
  readdirSync(directory).filter((name) => /^(control|cleanerd\.(pid|lease))/.test(name)),
  [],
)

assert.equal(await anotherWriter(), 'wrote')
assert.ok(!existsSync(join(directory, 'control.sock')))
await command('segstore-cleanerd', '-D', '-q', directory)
writeFileSync(join(work, 'note.txt'), 'a note')
await command('segstore', 'fs', 'put', directory, join(work, 'note.txt'), '/')
await command('segstore', 'copy', directory, join(work, 'copy'))
await command('segstore', 'check', join(work, 'copy'))
await command('segstore', 'fs', 'get', join(work, 'copy'), '/note.txt', join(work, 'out', 'back.txt'))
assert.equal(readFileSync(join(work, 'out', 'back.txt'), 'utf8'), 'a note')
if (process.platform === 'win32') {
  const odd = await open(join(work, 'odd'))
  for (const path of ['/climbs/..\\..\\out', '/cases/a', '/cases/A']) {
    await files(odd).mkdir(posix.dirname(path), { recursive: true })
    await files(odd).writeFile(path, path)
  }
  await odd.close()
  const takeOut = (path) => command('segstore', 'fs', 'get', join(work, 'odd'), path, join(work, 'out', path))
  await assert.rejects(takeOut('/climbs'), /Windows does not allow/)
  await assert.rejects(takeOut('/cases'), /cannot tell them apart/)
}
assert.equal(await command('segstore', 'get', directory, 'from'), 'another process')
assert.match(await command('segstore', 'info', directory), /users/)

// More keys than the index keeps in memory: its files are merged and removed while a reader has them open.
const fill = async (many, from) => {
  for (let at = from; at < from + 30_000; at += 1000) {
    await many.batch(Array.from({ length: 1000 }, (_, i) => ({ type: 'put', key: `${at + i}`, value: 'v' })))
  }
}
const many = await open(join(work, 'many'), { indexBytes: 2 ** 20 })
await fill(many, 0)
const follower = await open(join(work, 'many'), { indexBytes: 2 ** 20, readOnly: true })
await fill(many, 30_000)
await many.close()
await follower.refresh()
assert.deepEqual([follower.stats().keys, await follower.has('0'), await follower.has('59999')], [60_000, true, true])
await follower.close()
assert.ok(readdirSync(join(work, 'many', 'index')).length > 0)
await command('segstore', 'check', join(work, 'many'))

const archived = await open(join(work, 'archived'), { segmentSize: 65536, archive: JSON.parse(process.env.ARCHIVE) })
for (let i = 0; i < 300; i++) await archived.put(`k${i}`, Buffer.alloc(4000, i))
await command('segstore', 'archive', 'push', join(work, 'archived'))
assert.ok(archived.segments().some(({ state }) => state === 'archived'))
assert.deepEqual(await archived.get('k1'), Buffer.alloc(4000, 1))
await archived.close()

const level = new SegstoreLevel(join(work, 'level'))
await level.put('a', 'level')
const keyv = new Keyv({ store: new KeyvSegstore(join(work, 'keyv')), throwOnErrors: true })
await keyv.set('k'.repeat(5000), 'keyv')
assert.deepEqual([await level.get('a'), await keyv.get('k'.repeat(5000))], ['level', 'keyv'])
await Promise.all([level.close(), keyv.disconnect()])
console.log('the tour is complete')
