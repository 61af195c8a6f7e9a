import { chmodSync, cpSync, existsSync, mkdirSync, readdirSync, rmSync, statSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { open } from '#src/index.js'
import { realDisk } from '#src/io/real-disk.js'
import { sleepNow } from '#src/io/timers.js'
import { readCheckpoint } from '#src/log/checkpoint-files.js'
import { CHECKPOINT_NAMES } from '#src/log/directory.js'
import { stagingOf } from '#src/log/staging.js'
import { checkStore } from '#src/tools/check/check.js'
import { canKeepView, copyStore } from '#src/tools/copy.js'
import { longOnly } from '../support/form.js'
import { runNode, startNode, until } from '../support/processes.js'
import { seeded, seedFor } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { contentsOf, fillRichly, fingerprint, makeStore, noise } from './stores.js'

const rich = await makeStore(fillRichly, { maxBytes: 4 * 1024 * 1024, maxGarbage: 0.1, appendOnly: true })
const checkpointOf = (directory) => readCheckpoint(realDisk, directory)

t.test('a copy has the same contents, settings and privacy, and the original is untouched', async (t) => {
  chmodSync(rich, 0o700)
  const [before, copy] = [fingerprint(rich), scratch()]
  t.match(await copyStore(rich, copy, { shards: 3 }), { keys: 8, notes: { length: 0 } })
  t.same(await contentsOf(copy), await contentsOf(rich))
  t.same(checkpointOf(copy).settings, checkpointOf(rich).settings)
  t.equal(checkpointOf(copy).geometry.shardStarts.length, 3)
  t.equal(statSync(copy).mode & 0o777, 0o700)
  t.same((await checkStore(copy)).problems, [])
  t.same(fingerprint(rich), before)
})

t.test('a cap that the new geometry does not fit is left off, and that is said', async (t) => {
  const copy = scratch()
  t.match((await copyStore(rich, copy, { segmentSize: 1024 * 1024 })).notes, [/has no cap/])
  t.equal(checkpointOf(copy).settings.maxBytes, null)
})

t.test('a place that is taken is refused', async (t) => {
  const link = scratch()
  symlinkSync(rich, link)
  await t.rejects(copyStore(rich, await makeStore()), /not empty/)
  await t.rejects(copyStore(rich, link), /the store itself/)
  await t.rejects(copyStore(rich, join(link, 'a', 'b')), /inside/)
})

t.test('an unfinished copy does not open, and an interrupted one is removed', async (t) => {
  const [copy, killed, stop] = [scratch(), scratch(), new AbortController()]
  mkdirSync(copy)
  const onProgress = (done) => {
    if (done < 20) return
    cpSync(copy, killed, { recursive: true, filter: (path) => !path.endsWith('.sock') })
    stop.abort()
  }
  await t.rejects(copyStore(rich, copy, { signal: stop.signal, onProgress }), /Interrupted/)
  t.same(readdirSync(copy), [])
  await t.rejects(open(killed), { code: 'SEGSTORE_NOT_A_STORE' })
  await copyStore(rich, killed)
  t.same(await contentsOf(killed), await contentsOf(rich), 'a copy that was killed can be run again')
})

t.test('a copy that was killed at its last step is whole, and its first owner removes what is left', async (t) => {
  const copy = scratch()
  await copyStore(rich, copy)
  cpSync(rich, stagingOf(copy), { recursive: true })
  await (await open(copy)).close()
  t.notOk(existsSync(stagingOf(copy)))
  t.same(await contentsOf(copy), await contentsOf(rich))
  for (const name of CHECKPOINT_NAMES) rmSync(join(copy, name))
  await t.rejects(open(copy), { code: 'SEGSTORE_CORRUPT' })
  await t.rejects(copyStore(rich, copy), /not empty/, 'its shards are not taken for leftovers')
})

t.test('a copy does not take the place of one that is being made', async (t) => {
  const copy = scratch()
  let second
  await copyStore(rich, copy, { onProgress: () => (second ??= t.rejects(copyStore(rich, copy), /Another process/)) })
  await second
  t.same(await contentsOf(copy), await contentsOf(rich))
})

t.test('--at gives each state since the last cleaning, and refuses the others', async (t) => {
  const directory = scratch()
  const store = await open(directory, { shards: 2, segmentSize: 65536 })
  t.teardown(() => store.close())
  await store.put('early', noise('early', 100_000))
  const cleanedAway = store.stats().commit
  await store.put('early', 'second')
  await store.clean()
  await sessionOf(store).configure({ appendOnly: true })
  const states = new Map()
  const steps = [
    () => store.table('t').put('large', noise('large', 100_000)),
    () =>
      store.batch([
        { type: 'delete', key: 'early' },
        { type: 'put', key: 'late', value: '1' },
      ]),
    () => store.table('t').clear(),
    () => store.table('t').put('large', 'small'),
    () => store.dropTable('t'),
  ]
  for (const step of steps) {
    states.set(store.stats().commit, await contentsOf(directory))
    await step()
  }
  for (const [at, contents] of states) {
    const copy = scratch()
    await copyStore(directory, copy, { at })
    t.same(await contentsOf(copy), contents, `commit ${at}`)
  }
  const copy = scratch()
  await t.rejects(copyStore(directory, copy, { at: cleanedAway }), /has been cleaned since/)
  await t.rejects(copyStore(directory, copy, { at: store.stats().commit + 1 }), /no commit/)
  t.notOk(existsSync(copy))
})

t.test('a copy of a busy store under a cap finishes, and holds the state of one commit', longOnly, async (t) => {
  const [random, dir, copy] = [seeded(seedFor(t)), scratch(), scratch()]
  const store = await open(dir, { maxBytes: 8 * 1024 * 1024, segmentSize: 64 * 1024 })
  t.teardown(() => store.close())
  const table = store.table('rows', { encoding: 'json', indexes: { round: { fields: ['round'] } } })
  const KEYS = 4000
  const rounds = []
  const write = (picks) => {
    const round = rounds.push(picks) - 1
    const change = ([key, isGone]) =>
      isGone ? { type: 'delete', key } : { type: 'put', key, value: { round, text: 'x'.repeat(1000) } }
    return table.batch([...picks.map(change), { type: 'put', table: '', key: 'round', value: `${round}` }])
  }
  for (let at = 0; at < KEYS; at += 200) await write(Array.from({ length: 200 }, (_, n) => [`k${at + n}`]))

  let isCopying = true
  const cleanedBefore = store.stats().segmentsCleaned
  // Slow enough that the writer needs the room of what the first view shows.
  const onProgress = (done) => done % 32 === 0 && store.stats().segmentsCleaned < cleanedBefore + 20 && sleepNow(3)
  const copying = copyStore(dir, copy, { onProgress }).finally(() => (isCopying = false))
  while (isCopying) await write(Array.from({ length: 20 }, () => [`k${random.below(KEYS)}`, random.chance(0.1)]))
  await copying
  t.ok(store.stats().segmentsCleaned > cleanedBefore)

  const copied = await open(copy, { readOnly: true })
  t.teardown(() => copied.close())
  const expected = new Map()
  for (const [round, picks] of rounds.slice(0, Number(await copied.get('round')) + 1).entries()) {
    for (const [key, isGone] of picks) expected[isGone ? 'delete' : 'set'](key, round)
  }
  const rows = await copied.table('rows').entries().toArray()
  t.same(rows.map(([key, { round }]) => `${key} ${round}`).sort(), [...expected].map((row) => row.join(' ')).sort())
  t.same((await checkStore(copy)).problems, [])
})

t.test('a copy pins one view only if the disk has room for the copy as well', async (t) => {
  const store = await open(rich, { readOnly: true })
  t.teardown(() => store.close())
  const { engine } = sessionOf(store)
  engine.log.settings = { ...engine.log.settings, maxBytes: null }
  let freeShare = 2
  t.capture(realDisk, 'freeBytes', () => freeShare * store.stats().liveBytes)
  t.notOk(canKeepView(engine))
  freeShare = 3
  t.ok(canKeepView(engine))
})

/** Copies a store whose owner takes this long to sync a write that the copy has seen. `atEnd` runs at the last key. */
async function copyBesideSlowSync(t, syncMs, atEnd) {
  const [directory, copy] = [scratch(), scratch()]
  const owning = `import fs from 'node:fs'
    import { syncBuiltinESMExports } from 'node:module'
    import { open } from 'segstore'
    const store = await open(process.argv[1], { maxBytes: 2 ** 21, segmentSize: 65536 })
    for (let i = 0; i < 1000; i++) await store.put('k' + i, Buffer.alloc(1000))
    await store.sync()
    process.on('SIGUSR2', () => {
      const [{ fdatasync }, untilMs] = [fs, Date.now() + ${syncMs}]
      fs.fdatasync = (...args) => setTimeout(fdatasync, Math.max(0, untilMs - Date.now()), ...args)
      syncBuiltinESMExports()
      store.put('late', 'not yet synced')
    })
    console.log('ready'); setInterval(() => {}, 1000)`
  const owner = startNode(['--input-type=module', '-e', owning, directory])
  t.teardown(() => (owner.kill('SIGKILL'), owner.ended))
  await until(() => owner.output)
  // In a process of its own, which nothing else keeps alive.
  const copying = `import { readFileSync, writeFileSync } from 'node:fs'
    import { sleepNow } from '#src/io/timers.js'
    import { copyStore } from '#src/tools/copy.js'
    const [[, directory, copy], ownerPid] = [process.argv, ${owner.pid}]
    const onProgress = (done) => {
      if (done === 1000) ${atEnd}
      if (done !== 1) return
      process.kill(ownerPid, 'SIGUSR2')
      do sleepNow(100)
      while (!readFileSync(directory + '/shard-000').includes('not yet synced'))
    }
    const said = ({ keys }) => keys + ' keys'
    console.log(await copyStore(directory, copy, { onProgress }).then(said, ({ code, message }) => code + ' ' + message))`
  const { status, stdout } = await runNode(['--input-type=module', '-e', copying, directory, copy])
  t.equal(status, 0)
  return { directory, copy, stdout }
}

t.test('a copy that follows a store says so if the owner dies with writes unsynced', longOnly, async (t) => {
  const { directory, copy, stdout } = await copyBesideSlowSync(t, 3_600_000, `process.kill(ownerPid, 'SIGKILL')`)
  t.match(stdout, /^SEGSTORE_BUSY .*has ended.*No copy was made/)
  t.notOk(existsSync(copy))
  t.has(await copyStore(directory, copy), { keys: 1001 }, 'the advice works')
})

t.test('it waits for a slow owner whose pid it cannot see, as in another container', longOnly, async (t) => {
  const { stdout } = await copyBesideSlowSync(t, 7000, `writeFileSync(directory + '/owner', '')`)
  t.equal(stdout, '1001 keys\n')
})
