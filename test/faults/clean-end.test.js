// The durable mark keeps damage to the last synced commits from being taken for a torn tail.
import { readFileSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { open } from '#src/index.js'
import { readCheckpoint } from '#src/log/checkpoint-files.js'
import { runNode, runTool, until } from '../support/processes.js'
import { seeded, seedFor } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { SimulatedMachine } from '../support/simulated-machine.js'
import { cutsDuring, DIRECTORY, openStoreOn, SimulatedStore } from '../support/simulated-store.js'
import { inTurn, outcomeOf } from '../support/work.js'

const seed = seedFor(t)
const IDLE_MS = 5
const CORRUPT = { code: 'SEGSTORE_CORRUPT', message: /shard 0, segment \d+, offset \d+/ }
const openIdling = (disk, options) => SimulatedStore.open(disk, options, { idleMs: IDLE_MS })
const syncedMarkOn = (disk) => readCheckpoint(disk.afterLosing(), DIRECTORY).durableCommit
const marked = ({ disk, engine }) => until(() => syncedMarkOn(disk) === engine.log.lastCommit)

function inProcess(directory, source) {
  const opening = `import { open } from ${JSON.stringify(import.meta.resolve('segstore'))}
    const store = await open(${JSON.stringify(directory)})`
  return runNode(['--input-type=module', '-e', `${opening}\n${source}`])
}

function damage(directory, text) {
  const path = join(directory, 'shard-000')
  const bytes = readFileSync(path)
  bytes[bytes.indexOf(text)] ^= 1
  writeFileSync(path, bytes)
}

function rotten(disk, path, position) {
  const left = disk.afterKill()
  left.file(path).flipBit(position, 0)
  return left
}

for (const ending of ['', 'process.exit(0)', 'throw new Error()']) {
  t.test(`after an exit by ${ending || 'running out of work'}, a damaged value fails only its own key`, async (t) => {
    const directory = scratch()
    await inProcess(directory, `await store.put('note', 'SPOILED'); await store.put('last', 'kept'); ${ending}`)
    damage(directory, 'SPOILED')
    t.equal((await runTool(['check', directory])).status, 1)
    const store = await open(directory)
    await t.rejects(store.get('note'), CORRUPT)
    t.equal(String(await store.get('last')), 'kept')
    await store.close()
  })
}

t.test('after an exit, a damaged last summary fails open, and repair owns up to the loss', async (t) => {
  const directory = scratch()
  await inProcess(directory, `await store.put('first', 'x'); await store.put('SPOILED', 'x')`)
  damage(directory, 'SPOILED')
  for (const readOnly of [true, false]) await t.rejects(open(directory, { readOnly }), CORRUPT)
  const { stdout, stderr } = await runTool(['repair', directory, '--to', join(scratch(), 'new')])
  t.match(stdout + stderr, /1 durable commit/)
})

t.test('a key that had expired at an exit stays gone when the clock is set back', async (t) => {
  const directory = scratch()
  await inProcess(directory, `await store.put('session', 'x', { ttl: 3_600_000 }); await store.close()`)
  await runNode([
    '--input-type=module',
    '-e',
    `const now = Date.now; let aheadMs = 0; Date.now = () => now() + aheadMs
     const { open } = await import(${JSON.stringify(import.meta.resolve('segstore'))})
     await open(${JSON.stringify(directory)}); aheadMs = 7_200_000`,
  ])
  for (const readOnly of [true, false, true]) {
    const store = await open(directory, { readOnly })
    t.equal(await store.get('session'), undefined)
    await store.close()
  }
})

for (const isFull of [false, true]) {
  t.test(`an idle store${isFull ? ' on a full disk' : ''} marks its last commit, and comes to rest`, async (t) => {
    const store = await openIdling(new SimulatedDisk(seed, isFull ? { capacityBytes: 600_000 } : {}))
    let count = 0
    while ((await outcomeOf(store.put(`k${count}`, 'x'.repeat(3000), { sync: true }))) === 'ok') {
      if (++count > 3 && !isFull) break
    }
    await marked(store)
    const { path, summaryAt, valueAt } = store.placeOf(`k${count - 1}`)
    await t.rejects(SimulatedStore.open(rotten(store.disk, path, summaryAt + 12)), { code: 'SEGSTORE_CORRUPT' })
    const reopened = await SimulatedStore.open(rotten(store.disk, path, valueAt + 12))
    t.throws(() => reopened.get(`k${count - 1}`), CORRUPT)

    await store.engine.owner.parts.checkpointer.settled()
    const steps = []
    store.disk.onStep = (step) => void steps.push(step)
    await sleep(20 * IDLE_MS)
    t.same(steps, [])
    await store.close()
  })
}

t.test("a client's synced write is marked by its owner", async (t) => {
  const disk = new SimulatedDisk(seed)
  const machine = new SimulatedMachine(disk, seeded(seed))
  const join = () => openStoreOn(disk, DIRECTORY, { shared: true }, { ...machine.spawn().wiring, idleMs: IDLE_MS })
  const [owner, client] = [await join(), await join()]
  await client.put('key', 'value', { sync: true })
  t.ok(await until(() => syncedMarkOn(disk) === owner.stats().commit))
  await client.close()
  await owner.close()
})

t.test('a busy writer syncs no mark', async (t) => {
  const store = await SimulatedStore.open(new SimulatedDisk(seed), {}, { idleMs: 50 })
  let marks = 0
  store.disk.onStep = ({ action, path }) => void (marks += action === 'sync' && /checkpoint/.test(path))
  await inTurn(150, (i) => store.put('key', `${i}`, { sync: true }).then(() => sleep(1)))
  t.ok(marks <= 1, `${marks} marks`)
  await store.close()
})

for (const shards of [1, 3]) {
  t.test(
    `a killed store with ${shards} shards does not open short, wherever a file is cut between slots`,
    async (t) => {
      const store = await SimulatedStore.open(new SimulatedDisk(seed), { shards })
      const { segmentBytes } = store.engine.log.geometry
      const outcomes = new Set()
      for (let count = 1; count <= 24; count++) {
        await store.put(`k${count}`, 'x'.repeat(segmentBytes / 4), { sync: true })
        const killed = store.disk.afterKill()
        for (const { path, slots } of store.engine.log.shards) {
          for (let slot = 0; slot < slots.length; slot++) {
            const left = killed.afterKill()
            left.file(path).truncate(slot * segmentBytes)
            const outcome = ({ engine }) => (engine.stats().keys === count ? 'whole' : 'short')
            outcomes.add(await SimulatedStore.open(left).then(outcome, ({ code }) => code))
          }
        }
      }
      t.strictSame([...outcomes].sort(), ['SEGSTORE_CORRUPT', 'whole'])
      await store.close()
    },
  )
}

t.test('what a writer has synced is marked a moment later, though it goes on without syncs', async (t) => {
  const store = await openIdling(new SimulatedDisk(seed))
  await inTurn(30, (i) => store.put(`k${i}`, 'value', { sync: true }))
  const { durableCommit } = store.engine.log
  await store.put('unsynced', 'value')
  await until(() => readCheckpoint(store.disk, DIRECTORY).durableCommit === durableCommit)
  const { path, summaryAt } = store.placeOf('k29')
  const left = store.disk.afterKill()
  left.file(path).truncate(summaryAt)
  await t.rejects(SimulatedStore.open(left), CORRUPT)
  await store.close()
})

t.test('a mark costs the same however many shards there are', async (t) => {
  const readsWith = async (shards) => {
    const store = await SimulatedStore.open(new SimulatedDisk(seed), { shards })
    await inTurn(64, (i) => store.put(`k${i}`, 'value'))
    const steps = []
    store.disk.onStep = ({ action }) => void steps.push(action)
    await store.engine.sync()
    t.equal(steps.at(-1), 'write')
    const reads = steps.filter((action) => action === 'read').length
    await store.close()
    return reads
  }
  t.equal(await readsWith(8), await readsWith(1))
})

t.test('a mark does not make new keys expire, after a power cut that also sets the clock back', async (t) => {
  const store = await SimulatedStore.open(new SimulatedDisk(seed))
  const { disk } = store
  await store.put('synced', 'value')
  let endSync
  disk.beforeSync = new Promise((resolve) => (endSync = resolve))
  const syncing = store.engine.owner.parts.syncer.sync()
  await store.put('lost', 'x'.repeat(10_000))
  endSync()
  await syncing
  await store.engine.owner.parts.checkpointer.settled()
  const left = disk.afterLosing((path) => /shard/.test(path))
  t.equal(readCheckpoint(left, DIRECTORY).durableCommit, store.engine.log.lastCommit - 1)
  await store.close()

  left.advance(-3_600_000)
  const next = await SimulatedStore.open(left)
  await next.put('fresh', 'value', { expiresAtMs: Math.floor(left.nowMs()) + 60_000 })
  t.same(next.keys(), ['fresh', 'synced'])
  await next.close()
})

t.test('a key that had expired stays gone after an exit during a sync, though the clock is set back', async (t) => {
  const store = await SimulatedStore.open(new SimulatedDisk(seed))
  const { disk } = store
  const { parts } = store.engine.owner
  await store.put('session', 'x', { expiresAtMs: Math.floor(disk.nowMs()) + 60_000 })
  disk.advance(3_600_000)
  const syncing = parts.syncer.sync()
  parts.syncAtExit()
  const left = disk.afterKill()
  await syncing
  await store.close()
  left.advance(-3_600_000)
  t.equal((await SimulatedStore.open(left)).get('session'), undefined)
})

t.test('an owner that exits does not mark files that have been restored under it', async (t) => {
  const directory = scratch()
  await (await open(directory)).close()
  const { status } = await inProcess(
    directory,
    `const { readFileSync, writeFileSync } = await import('node:fs')
     const path = ${JSON.stringify(join(directory, 'shard-000'))}
     await store.put('key', 'old')
     const backup = readFileSync(path)
     await store.put('key', 'new')
     writeFileSync(path, backup)
     process.exit()`,
  )
  t.equal(status, 0)
  const store = await open(directory)
  t.equal(String(await store.get('key')), 'old')
  await store.close()
})

t.test('after a kill and a copy that ended early, check and repair own up to the loss', async (t) => {
  const [directory, segmentSize] = [scratch(), 65_536]
  await (await open(directory, { segmentSize })).close()
  const puts = `for (let i = 0; i < 100; i++) await store.put('k' + i, Buffer.alloc(2000), { sync: true })`
  await inProcess(directory, `${puts}; process.kill(process.pid, 'SIGKILL')`)
  truncateSync(join(directory, 'shard-000'), 2 * segmentSize)
  for (const readOnly of [true, false]) await t.rejects(open(directory, { readOnly }), { code: 'SEGSTORE_CORRUPT' })
  t.equal((await runTool(['check', directory])).status, 1)
  const salvaged = join(scratch(), 'new')
  const { stdout, stderr } = await runTool(['repair', directory, '--to', salvaged])
  t.match(stdout + stderr, /\d+ durable commits/)
  t.ok(Number((await runTool(['count', salvaged])).stdout) >= 50)
})

t.test('a power cut while a mark is written loses nothing', async (t) => {
  const store = await openIdling(new SimulatedDisk(seed))
  await store.put('key', 'value', { sync: true })
  for (const cut of await cutsDuring(store.disk, () => marked(store), 8)) {
    t.equal((await SimulatedStore.open(cut)).get('key'), 'value')
  }
  await store.close()
})
