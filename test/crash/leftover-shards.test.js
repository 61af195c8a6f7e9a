// A split or a creation that is cut short leaves a labelled shard behind. It must never pass for one made later.
import t from 'tap'
import { readCheckpointCopies } from '#src/log/checkpoint-files.js'
import { sample } from '../support/form.js'
import { seedFor } from '../support/random.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { DIRECTORY, readFile, SimulatedStore, writeFile } from '../support/simulated-store.js'

const seed = seedFor(t)
const { open } = SimulatedStore
const MiB = 1024 * 1024

/** What a kill leaves at each step of `work`, for as long as no checkpoint `isDone`. */
async function killsDuring(disk, work, isDone) {
  const left = []
  disk.onStep = ({ action }) => void (action !== 'read' && left.push(disk.afterKill()))
  await work()
  const checkpointsOf = (each) => readCheckpointCopies(each, DIRECTORY).flatMap(({ checkpoint }) => checkpoint ?? [])
  return left.filter((each) => each.describe(DIRECTORY) && !checkpointsOf(each).some(isDone))
}

async function killedSplits(path, disk = new SimulatedDisk(seed), options = { paths: ['/one'] }) {
  const { session } = await open(disk, options)
  return killsDuring(
    disk,
    () => session.split({ path }),
    ({ geometry }) => geometry.shardStarts.length > 1,
  )
}

/** Syncs a key to each shard, and cuts the power before a checkpoint knows of them. */
async function cutAfterWrites(store) {
  const keys = [store.keyIn(0, 'a'), store.keyIn(1, 'b')]
  for (const key of keys) await store.put(key, 'synced', { sync: true })
  return { keys, disk: store.disk.afterLosing() }
}

async function splitAgain(disk, path) {
  const store = await open(disk)
  await store.session.split({ path })
  return cutAfterWrites(store)
}

async function checkKeys(t, { disk, keys }, options) {
  for (const readOnly of [true, false]) t.same((await open(disk, { ...options, readOnly })).keys(), keys)
}

t.test('what a split left in one of the paths is passed over for the shard that was then made elsewhere', async (t) => {
  const disks = (await killedSplits('/one')).filter((disk) => disk.describe('/one/shard-001'))
  t.ok(disks.length > 5)
  for (const disk of disks) await checkKeys(t, await splitAgain(disk, '/two'), { paths: ['/one'] })
})

t.test('so is what a creation left, if it was tried again with the paths in another order', async (t) => {
  const first = new SimulatedDisk(seed)
  const create = () => open(first, { paths: ['/one', '/two'] })
  const disks = await killsDuring(first, create, ({ epoch }) => epoch > 0)
  t.ok(disks.filter((disk) => disk.describe('/two/shard-001')).length > 5)
  const options = { paths: ['/two', '/one'] }
  for (const disk of sample(disks, 4)) await checkKeys(t, await cutAfterWrites(await open(disk, options)), options)
})

t.test("what a split left is refused in the shard's own place, as under a disk that is not mounted", async (t) => {
  const killed = (await killedSplits('/two')).at(-1)
  const leftover = readFile(killed, '/two/shard-001')
  const { disk, keys } = await splitAgain(killed, '/two')
  const real = readFile(disk, '/two/shard-001')
  writeFile(disk, '/two/shard-001', leftover)
  for (const readOnly of [true, false]) {
    await t.rejects(open(disk, { readOnly }), { code: 'SEGSTORE_CORRUPT', message: /Shard 1.* was cut short\. Mount/ })
  }
  disk.makeDirectory('/moved')
  writeFile(disk, '/moved/shard-001', real)
  await checkKeys(t, { disk, keys }, { paths: ['/moved'] })
})

const skip = process.platform !== 'linux' && 'devices work only on Linux'
t.test('so is a device that a split left, when it gets the name of the one with the shard', { skip }, async (t) => {
  const first = new SimulatedDisk(seed)
  for (const path of ['/dev/a', '/dev/b']) first.attachDevice(path, 3 * MiB)
  const { disk, keys } = await splitAgain((await killedSplits('/dev/a', first, {})).at(-1), '/dev/b')
  const [leftover, real] = [readFile(disk, '/dev/a'), readFile(disk, '/dev/b')]
  disk.attachDevice('/dev/a', 3 * MiB, real)
  disk.attachDevice('/dev/b', 3 * MiB, leftover)
  await t.rejects(open(disk), { code: 'SEGSTORE_CORRUPT', message: /Shard 1, at "\/dev\/b".* was cut short/ })
  await checkKeys(t, { disk, keys }, { paths: ['/dev/a'] })
})
