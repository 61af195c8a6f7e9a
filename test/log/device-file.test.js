// Shards on block devices of the simulated disk. test/interop/kernel.interop.js has real ones.
import assert from 'node:assert/strict'
import t from 'tap'
import { realDisk } from '#src/io/real-disk.js'
import { deviceBytes } from '#src/log/device-file.js'
import { longOnly } from '../support/form.js'
import { seedFor } from '../support/random.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import {
  cutsDuring,
  failNext,
  openSessionOn,
  readFile,
  SEGMENT_BYTES,
  SimulatedStore,
} from '../support/simulated-store.js'

t.options.skip ||= process.platform !== 'linux' && 'devices work only on Linux'
const seed = seedFor(t)
const { open } = SimulatedStore
const MiB = 1024 * 1024
const [A, B] = ['/dev/a', '/dev/b']
const INVALID = 'SEGSTORE_INVALID'

function withDevices(sizeBytes = 3 * MiB, contents = undefined) {
  const disk = new SimulatedDisk(seed)
  for (const path of [A, B]) disk.attachDevice(path, sizeBytes, contents)
  return disk
}

async function fill(store, count, value, from = 0) {
  for (let at = from; at < from + count; at++) await store.put(`k${at}`, Buffer.alloc(6000, value))
}

t.test('the size of a device is found by reading', async (t) => {
  for (const sizeBytes of [0, 512, 4096, 3 * MiB + 512, 2 ** 44 + 1536]) {
    t.equal(deviceBytes({ read: (into, start, length, position) => (position < sizeBytes ? length : 0) }), sizeBytes)
  }
  t.equal(realDisk.describe('/dev/null').kind, 'other')
})

t.test(
  "a device's size is its shard's cap: it is written many times over, fills, and is emptied",
  longOnly,
  async (t) => {
    const store = await open(withDevices(), { paths: [A], cleaner: 'inline' })
    for (let round = 0; round < 6; round++) await fill(store, 200, `${round}`)
    await t.rejects(fill(store, 400, 'x'), { code: 'SEGSTORE_FULL', message: /^The device "\/dev\/a" is full/ })
    const keys = store.keys()
    t.ok(keys.length * 6000 > 0.75 * 2 * MiB)

    await store.session.split({ path: B })
    await fill(store, 500, 'y')
    await store.close()
    const again = await open(store.disk)
    t.equal(again.keys().length, 500)
    for (const key of again.keys()) await again.delete(key)
    await again.session.clean({})
    t.ok(again.engine.stats().diskBytes < 14 * SEGMENT_BYTES)
  },
)

t.test('a large shard that grows after an open zeroes only a little ahead', async (t) => {
  const first = await open(withDevices(16 * MiB), { paths: [A] })
  await fill(first, 600, 'x')
  await first.close()
  const store = await open(first.disk)
  const zeroedBefore = store.engine.log.shards[0].device.zeroedBytes
  await fill(store, 12, 'y', 600)
  const zeroedBytes = store.engine.log.shards[0].device.zeroedBytes - zeroedBefore
  t.ok(zeroedBytes > 0 && zeroedBytes <= 4 * SEGMENT_BYTES, `${zeroedBytes} bytes`)
})

t.test('a cache on a device evicts at its size', async (t) => {
  const store = await open(withDevices(), { paths: [A], cleaner: 'inline', evict: true })
  await fill(store, 1000, 'x')
  t.ok(store.get('k999') && !store.get('k0'))
})

t.test('a device that holds anything is refused and left as it is', async (t) => {
  const sizeBytes = 3 * MiB
  for (const [position, bytes, message] of [
    [1080, [0x53, 0xef], /holds an ext2, ext3 or ext4 file system.*wipefs --all '\/dev\/a' && dd /],
    [510, [0x55, 0xaa], /holds a partition table/],
    [sizeBytes - 512, 'EFI PART', /holds a partition table/],
    [sizeBytes - 8192, [0xfc, 0x4e, 0x2b, 0xa9], /RAID/],
    [MiB - 1, [1], /holds data/],
  ]) {
    const contents = Buffer.alloc(sizeBytes)
    contents.set(Buffer.from(bytes), position)
    const disk = withDevices(sizeBytes, contents)
    await t.rejects(open(disk, { paths: [A] }), { code: INVALID, message })
    t.ok(readFile(disk, A).equals(contents) && !disk.describe('/data'))
  }
})

t.test('a device that is in use, is too small, is named twice or does not exist is refused', async (t) => {
  const disk = withDevices()
  const store = await open(disk, { paths: [A] })
  const openOther = (options) => openSessionOn(disk, '/other', { segmentSize: SEGMENT_BYTES, ...options })
  await t.rejects(store.session.split({ path: A }), { code: INVALID, message: /in use/ })
  await t.rejects(openOther({ paths: [A] }), { code: INVALID, message: /in use/ })
  await store.close()
  await t.rejects(openOther({ paths: [A] }), { code: INVALID, message: /holds shard 0 of the store.*wipefs/ })
  await t.rejects(openOther({ paths: [B], shards: 2 }), { code: INVALID, message: /holds one shard/ })
  await t.rejects(openOther({ paths: [B], segmentSize: MiB }), { code: INVALID, message: /too small/ })
  await t.rejects(openOther({ paths: ['/dev/c'] }), { code: INVALID, message: /no device/ })
  const held = disk.open(A, 'exclusive')
  await t.rejects(open(disk), { code: 'SEGSTORE_LOCKED', message: /\/dev\/a/ })
  held.close()
  t.equal(disk.openFiles, 0)
})

t.test('devices that have swapped their names are found, and a wiped one is not made afresh', async (t) => {
  const store = await open(withDevices(), { paths: [A, B] })
  await fill(store, 30, 'x')
  await store.close()
  const { disk } = store
  const [first, second] = [readFile(disk, A), readFile(disk, B)]
  disk.attachDevice(A, 3 * MiB, second)
  disk.attachDevice(B, 3 * MiB, first)
  const again = await open(disk)
  t.equal(again.keys().length, 30)
  await again.close()
  disk.attachDevice(A, 3 * MiB)
  await t.rejects(open(disk, { paths: [A, B] }), { code: 'SEGSTORE_CORRUPT', message: /Shard 1, at "\/dev\/a"/ })
})

t.test('what a twin of the store left on a device never passes for data, whenever the power goes', async (t) => {
  const base = await open(withDevices())
  await base.close()
  const splitAndFill = async (disk, value, during = (work) => work()) => {
    const store = await open(disk)
    await store.session.split({ path: A })
    return during(() => fill(store, 240, value))
  }
  // It has the same salt, epoch, commits and segment ids, in the same places.
  const twin = base.disk.afterKill()
  await splitAndFill(twin, 'twin')
  const disk = base.disk.afterKill()
  disk.attachDevice(A, 3 * MiB, readFile(twin, A).fill(0, 0, MiB))
  const cuts = await splitAndFill(disk, 'ours', (work) => cutsDuring(disk, work, 1))
  let keys = 0
  for (const cut of cuts.filter((_, at) => at % 3 === 0)) {
    const store = await open(cut, { readOnly: true })
    for (const key of store.keys()) assert.ok(store.get(key).startsWith('ours'))
    keys += store.keys().length
    await store.close()
  }
  t.ok(keys > 0)
})

t.test('a sync that fails while a device grows is final', async (t) => {
  const store = await open(withDevices(), { paths: [A] })
  failNext(store.disk, 'sync', 'ENOSPC', /dev/)
  await t.rejects(store.put('large', Buffer.alloc(MiB, 1)))
  await t.rejects(store.engine.sync(), { code: 'SEGSTORE_IO' })
})
