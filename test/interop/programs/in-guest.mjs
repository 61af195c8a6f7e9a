// Runs as root in the QEMU guest of ../kernel.interop.js. Every disk here is a file of that test.
import assert from 'node:assert/strict'
import { execFileSync, execSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { open } from 'segstore'

const STORE = '/data/store'
const KEYS = 3000
const PER_COMMIT = 20
/** Never overwritten, so the split has to move them. A quick writer may replace all of the others first. */
const COLD_KEYS = Array.from({ length: 1500 }, (_, n) => `cold ${n}`)
const TOOL = 'dist/bin/segstore.js'
const FILE = Buffer.alloc(3_000_000, 'through the kernel; ')

const sh = (command) => execSync(command, { encoding: 'utf8', stdio: 'pipe' })
const tool = (...words) => JSON.parse(execFileSync('node', [TOOL, ...words, '--json'], { encoding: 'utf8' }))
const valueOf = (n) => Buffer.alloc(2000, `${n};`)
const passed = (step) => console.log(`passed: ${step}`)

function device(serial) {
  const name = readdirSync('/sys/block').find(
    (each) => each.startsWith('nvme') && readFileSync(`/sys/block/${each}/device/serial`, 'utf8').trim() === serial,
  )
  return `/dev/${name}`
}

async function refusal(path, message) {
  const error = await open('/data/refused', { paths: [path] }).catch((error) => error)
  assert.equal(error.code, 'SEGSTORE_INVALID')
  assert.match(error.message, message)
  return error.message
}

/** Write n goes to key n % KEYS. Returns how many there have been. */
async function commit(store, written) {
  const puts = Array.from({ length: PER_COMMIT }, () => ({
    type: 'put',
    key: `k${written % KEYS}`,
    value: valueOf(written++),
  }))
  await store.batch([...puts, { type: 'put', key: 'written', value: `${written}` }], { sync: written % 100 === 0 })
  if (written % 100 === 0) console.log(`durable ${written}.`)
  return written
}

/** Leaves the server and the device attached. */
async function attachNbd() {
  const args = [TOOL, 'nbd', '/data/served', '/disk.img', '--size', '32MiB', '--socket', '/tmp/nbd.sock', '--json']
  const server = spawn('node', args, { stdio: ['ignore', 'pipe', 'inherit'] })
  await once(server.stdout, 'data')
  execSync('nbd-client -unix /tmp/nbd.sock /dev/nbd0', { stdio: 'inherit' })
  return server
}

async function firstLife() {
  await refusal(device('data'), /is in use/)
  await refusal(device('partitioned'), /holds a partition table/)
  await refusal('/dev/null', /neither a directory nor a block device/)
  await refusal('/dev/nvme9n1', /no device/)
  const advice = await refusal(device('formatted'), /holds an ext2, ext3 or ext4 file system/)
  sh(`mount -o ro ${device('formatted')} /mnt && umount /mnt`)
  tool('init', STORE, '--segment-size', '64KiB', '--path', device('first'), '--path', device('second'))
  await refusal(device('first'), /holds shard 0 of the store "\/data\/store"/)
  passed('refusals')

  const store = await open(STORE)
  await refusal(device('first'), /is in use/)
  assert.throws(() => sh(`wipefs --all ${device('second')}`), /busy/)
  await store.batch(COLD_KEYS.map((key) => ({ type: 'put', key, value: valueOf(key) })))
  let written = 0
  while (written < KEYS) written = await commit(store, written)
  const reader = await open(STORE, { readOnly: true })
  assert.equal(`${await reader.get('written')}`, `${KEYS}`)
  await reader.close()
  passed('exclusive')

  await attachNbd()
  sh('mke2fs /dev/nbd0 && mount -t ext4 /dev/nbd0 /mnt')
  for (const name of ['kept', 'removed']) writeFileSync(`/mnt/${name}`, FILE)
  sh('sync && rm /mnt/removed && sync && fstrim /mnt && umount /mnt')
  passed('nbd')

  sh(advice.split('wipe it with: ')[1])
  await store.split({ path: device('formatted') })
  passed('wiping')
  for (;;) {
    written = await commit(store, written)
    if (store.stats().movedBytes > 200_000) console.log('moving')
  }
}

async function secondLife() {
  assert.deepEqual(tool('check', STORE).problems, [])
  passed('check')

  const owner = await open(STORE, { shared: true })
  const store = await open(STORE, { shared: true, mmap: true })
  const written = Number(await store.get('written'))
  assert.ok(written >= Number(process.env.durable), `only ${written} writes are left`)
  await owner.clean()
  // The client takes the devices over.
  await owner.close()
  await store.put('written', `${written}`)
  for (let n = written - KEYS; n < written; n++)
    assert.ok(valueOf(n).equals(await store.get(`k${n % KEYS}`)), `write ${n}`)
  for (const key of COLD_KEYS) assert.ok(valueOf(key).equals(await store.get(key)), key)
  assert.ok(readFileSync('/proc/self/maps', 'utf8').includes(device('first')), 'the device is mapped')
  await store.close()
  const { layout } = tool('info', STORE)
  assert.deepEqual(
    layout.map(({ path, mixedBytes }) => [path, mixedBytes]),
    ['first', 'second', 'formatted'].map((serial) => [device(serial), 0]),
  )
  assert.ok(layout.every(({ liveBytes, capacityBytes }) => liveBytes > 1e6 && capacityBytes === 31 * 2 ** 20))
  passed('recovery')

  const server = await attachNbd()
  sh('mount -t ext4 /dev/nbd0 /mnt')
  assert.ok(readFileSync('/mnt/kept').equals(FILE))
  sh('umount /mnt && nbd-client -d /dev/nbd0')
  server.kill()
  assert.deepEqual(await once(server, 'exit'), [0, null])
  const served = await open('/data/served', { readOnly: true })
  assert.ok(served.stats().liveBytes < 1.5 * FILE.length, 'fstrim has freed the removed file')
  await served.close()
  passed('nbd')
}

sh(`mount ${device('data')} /data`)
await (process.env.life === 'first' ? firstLife() : secondLife())
