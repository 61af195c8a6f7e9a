// The crash tests are worth no more than the disk they run on is hostile.
import t from 'tap'
import { readBytes, writeFully } from '#src/io/disk.js'
import { SimulatedDisk } from '../support/simulated-disk.js'

const SECTOR = 512
const writeSector = (file, index, letter) => writeFully(file, Buffer.alloc(SECTOR, letter), SECTOR, index * SECTOR)

/** A durable file of two sectors, both full of 'o'. */
async function diskWithFile(seed = 1) {
  const disk = new SimulatedDisk(seed)
  const file = disk.open('/file', 'create')
  writeSector(file, 0, 'o')
  writeSector(file, 1, 'o')
  await Promise.all([file.sync(), disk.syncDirectory('/')])
  return { disk, file }
}

/** A letter for each sector: the one it is full of, or '?'. */
function picture(disk) {
  const bytes = readBytes(disk.open('/file', 'read'), 8 * SECTOR, 0)
  return Array.from({ length: bytes.length / SECTOR }, (_, index) => {
    const text = bytes.toString('latin1', index * SECTOR, (index + 1) * SECTOR)
    return /^([a-z])\1*$/.exec(text)?.[1] ?? '?'
  }).join('')
}

const outcomes = (disk, look = picture) =>
  [...new Set(Array.from({ length: 600 }, () => look(disk.afterPowerCut())))].sort()

t.test('each unsynced sector is kept, dropped or garbled by itself', async (t) => {
  const { disk, file } = await diskWithFile()
  writeFully(file, Buffer.alloc(2 * SECTOR, 'n'), 2 * SECTOR, 0)
  t.same(outcomes(disk), ['??', '?n', '?o', 'n?', 'nn', 'no', 'o?', 'on', 'oo'])
  t.equal(picture(disk.afterKill()), 'nn')
  t.equal(outcomes(disk.afterKill()).length, 9, 'a kill does not sync')
  file.syncNow()
  t.same(outcomes(disk), ['nn'])
})

t.test('a sector rewritten with the same bytes survives', async (t) => {
  const { disk, file } = await diskWithFile()
  writeSector(file, 0, 'o')
  t.same(outcomes(disk), ['oo'])
})

t.test('an unsynced size may vanish, or show garbage', async (t) => {
  const grown = await diskWithFile()
  writeSector(grown.file, 2, 'n')
  t.same(outcomes(grown.disk), ['oo', 'oo?', 'oon'])
  const cut = await diskWithFile()
  cut.file.truncate(SECTOR)
  t.same(outcomes(cut.disk), ['o', 'o?', 'oo'])
})

t.test('a synced file may vanish until its directory, and that one’s parent, are synced', async (t) => {
  const disk = new SimulatedDisk(1)
  disk.makeDirectory('/a')
  disk.open('/a/file', 'create').syncNow()
  const names = (left) => (left.list('/').length === 0 ? 'nothing' : `a/${left.list('/a')}`)
  t.same(outcomes(disk, names), ['a/', 'a/file', 'nothing'])
  await disk.syncDirectory('/a')
  t.same(outcomes(disk, names), ['a/file', 'nothing'])
  await disk.syncDirectory('/')
  t.same(outcomes(disk, names), ['a/file'])
})

t.test('a sync covers only the writes before it, and syncs finish in any order', async (t) => {
  const { disk, file } = await diskWithFile()
  writeSector(file, 0, 'a')
  const syncing = file.sync()
  writeSector(file, 1, 'b')
  await syncing
  t.same(outcomes(disk), ['a?', 'ab', 'ao'])
  const order = []
  await Promise.all([0, 1, 2, 3, 4, 5, 6, 7].map((n) => file.sync().then(() => order.push(n))))
  t.notSame(order, order.toSorted())
})

t.test('after a failed sync the pages read well, and a second sync succeeds without writing them', async (t) => {
  const { disk, file } = await diskWithFile()
  writeSector(file, 0, 'n')
  disk.onStep = () => 'EIO'
  await t.rejects(file.sync(), { code: 'EIO' })
  disk.onStep = () => undefined
  await file.sync()
  t.equal(picture(disk), 'no')
  t.same(outcomes(disk), ['oo'])
  writeSector(file, 0, 'n')
  await file.sync()
  t.same(outcomes(disk), ['no'])
})

t.test('a full disk writes what fits, overwrites, and has no room for holes', async (t) => {
  const { disk, file } = await diskWithFile()
  disk.capacityBytes = 3 * SECTOR
  file.truncate(8 * SECTOR)
  t.equal(file.write(Buffer.alloc(4 * SECTOR, 'n'), 0, 4 * SECTOR, SECTOR), 2 * SECTOR)
  t.throws(() => writeSector(file, 3, 'n'), { code: 'ENOSPC' })
  writeSector(file, 0, 'n')
  t.equal(picture(disk), 'nnn?????')
})
