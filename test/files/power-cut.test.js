// The file layer in the power-cut harness. The model maps each file's path to its bytes.
import assert from 'node:assert/strict'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { STEP_DELETES } from '#src/files/blocks.js'
import { checkTree } from '#src/files/check.js'
import { Files } from '#src/files/files.js'
import { hasLeftovers } from '#src/files/orphans.js'
import { volumeOf } from '#src/files/volume.js'
import { runSteps } from '#src/io/turns.js'
import { crashAtEveryStep, crashAtRandom } from '../support/crashes.js'
import { KiB, MiB, noise } from '../support/files.js'
import { byForm } from '../support/form.js'
import { seedFor } from '../support/random.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { DIRECTORY, openStoreOn } from '../support/simulated-store.js'

const UNMODELLED = 'draft'
// Setting up a cache for each of hundreds of opens would take most of the time.
const options = { cacheBytes: 0 }

/** Every crash state must also be a sound tree, with nothing left to free once it has been opened for writing. */
async function read({ engine }) {
  const fs = new Files(volumeOf(engine))
  const state = new Map()
  for (const name of await fs.readdir('/')) if (name !== UNMODELLED) state.set(name, await fs.readFile(name))
  assert.deepEqual(runSteps(checkTree(engine)), [])
  if (!engine.readOnly) assert.ok(!hasLeftovers(engine), 'leftovers were not freed')
  return state
}

function patched(old, bytes, position) {
  const next = Buffer.concat([old], Math.max(old.length, position + bytes.length))
  bytes.copy(next, position)
  return next
}

/** Each of these calls is atomic, whatever number of commits it takes. */
function callsOf({ session, history, random }) {
  const fs = new Files(volumeOf(session.engine))
  const note = async (promise, change) => {
    if (!(await history.write(promise, change))) throw history.errors.at(-1)
  }
  const withFile = async (name, work) => {
    const file = await fs.open(name, 'r+')
    await work(file).finally(() => file.close())
  }
  const fresh = (length) => noise(random.below(2 ** 31), length)
  return {
    fs,
    writeFile(name, length, bytes = fresh(length)) {
      return note(fs.writeFile(name, bytes), (state) => state.set(name, bytes))
    },
    writeFileInSteps(name, length, bytes = fresh(length)) {
      const chunks = [bytes.subarray(0, length >> 1), bytes.subarray(length >> 1)]
      return note(fs.writeFile(name, chunks), (state) => state.set(name, bytes))
    },
    /** More blocks than one commit deletes, of a byte each so that they are cheap. */
    async writeManyBlocks(name) {
      const bytes = Buffer.alloc(STEP_DELETES * 4 * KiB + 8 * KiB + 1)
      const file = await fs.open(UNMODELLED, 'w')
      const writes = []
      for (let at = 0; at < bytes.length; at += 4 * KiB) writes.push(file.write(bytes.fill(1, at, at + 1), at, 1, at))
      await Promise.all([...writes, file.close()])
      await note(fs.rename(UNMODELLED, name), (state) => state.set(name, bytes))
    },
    write(name, position, length, bytes = fresh(length)) {
      const writing = withFile(name, (file) => file.write(bytes, 0, length, position))
      return note(writing, (state) => state.set(name, patched(state.get(name), bytes, position)))
    },
    truncate: (name, size) =>
      note(fs.truncate(name, size), (state) => state.set(name, Buffer.concat([state.get(name)], size))),
    rename: (from, to) => note(fs.rename(from, to), (state) => state.set(to, state.get(from)).delete(from)),
    unlink: (name) => note(fs.unlink(name), (state) => state.delete(name)),
    sync: () => history.sync(withFile([...history.model.keys()][0], (file) => file.sync())),
  }
}

async function everydaySteps(context) {
  const calls = callsOf(context)
  await calls.writeFile('a', 5000)
  await calls.writeFile('b', 9000)
  await calls.sync()
  await calls.write('b', 4000, 9000)
  await calls.writeFileInSteps('b', 6000)
  await calls.truncate('a', 10)
  await calls.truncate('a', 9000)
  const held = await calls.fs.open('b')
  await calls.rename('a', 'b')
  await calls.sync()
  await context.history.other(context.session.clean({}))
  await held.close()
}

async function freeingInSteps(context) {
  const calls = callsOf(context)
  await calls.writeManyBlocks('a')
  await calls.truncate('a', 10)
  await calls.truncate('a', 9000)
  await calls.sync()
  await calls.writeManyBlocks('b')
  await calls.unlink('b')
}

async function randomSteps(context) {
  const { random, history, session } = context
  const calls = callsOf(context)
  for (let count = 0; count < 15; count++) {
    const [name, other] = random.pick(['ab', 'ba', 'bc', 'ca'])
    const length = random.below(random.pick([100, 10_000, 10_000, 300 * KiB]))
    const steps = [
      () => calls.writeFile(name, length),
      () => calls.writeFileInSteps(name, length),
      () => calls.write(name, random.below(20_000), 1 + (length % 20_000)),
      () => calls.truncate(name, length),
      () => calls.rename(name, other),
      () => calls.unlink(name),
      () => calls.sync(),
      () => history.other(session.clean({})),
    ]
    await (history.model.has(name) ? random.pick(steps) : steps[0])()
  }
}

for (const work of [everydaySteps, freeingInSteps]) {
  t.test(`a power cut or a kill at any step leaves whole files and a sound tree: ${work.name}`, async (t) => {
    const { crashStates } = await crashAtEveryStep({ options, work, read }, seedFor(t), { againShare: 0.02 })
    t.ok(crashStates > byForm(15, 50), `${crashStates} crash states`)
  })
}

t.test('so do random calls, over several lives with failing disks', async (t) => {
  const seed = seedFor(t)
  for (const shards of [1, 2]) {
    const scenario = { options: { ...options, shards }, work: randomSteps, read, faultCodes: ['EIO', 'ENOSPC'] }
    const { crashStates } = await crashAtRandom(scenario, seed + shards, { lives: 4 })
    t.ok(crashStates >= 4, `${crashStates} crash states`)
  }
})

for (const [name, fillBytes] of Object.entries({ small: MiB, large: 4 * MiB })) {
  t.test(`in a full store, a kill at any step of truncating a ${name} file leaves all of it or none`, async (t) => {
    const disk = new SimulatedDisk()
    const limits = { maxBytes: fillBytes, segmentSize: 64 * KiB, ...options }
    const store = await openStoreOn(disk, DIRECTORY, limits)
    t.teardown(() => store.close())
    const fs = new Files(volumeOf(sessionOf(store).engine))
    for (const bytes of [64 * KiB, 4 * KiB, 100]) {
      await assert.rejects(async () => {
        for (;;) await fs.appendFile('big', Buffer.alloc(bytes, 1))
      }, /ENOSPC/)
    }
    await assert.rejects(
      async () => {
        for (let number = 0; ; number++) await store.put(`k${number}`, '')
      },
      { code: 'SEGSTORE_FULL' },
    )
    const whole = await fs.readFile('big')
    const kills = []
    disk.onStep = ({ action }) => void (action === 'write' && kills.push(disk.afterKill()))
    await fs.truncate('big', 5000)
    disk.onStep = () => undefined
    for (const killed of [...kills, disk.afterKill()]) {
      const reopened = await openStoreOn(killed, DIRECTORY, limits)
      const left = (await read(sessionOf(reopened)).finally(() => reopened.close())).get('big')
      t.ok(left.equals(whole) || left.equals(whole.subarray(0, 5000)), `${left.length} bytes`)
    }
  })
}
