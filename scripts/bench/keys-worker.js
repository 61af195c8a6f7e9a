// One process of the benchmark of many keys. Keys are made as they are needed, so that all memory is the store's.
import { seeded } from '../../test/support/random.js'
import { ownJob, report } from './child.js'
import { numberedKey, putNumbered } from './data.js'
import { commitAll, elapsedMs, longestLoopDelayMs, MIB, rate } from './measure.js'

const GETS_PER_STEP = 100

const { storeName, task, directory, count, valueBytes, seconds, indexBytes, readOnly } = ownJob()
const { openStore } = await import(`./stores/${storeName}.js`)
const random = seeded(1)
const startMs = performance.now()
const store = await openStore(directory, { indexBytes, readOnly })

function verify(number) {
  const { key, value } = putNumbered(number, valueBytes)
  if (!store.get(key)?.equals(value)) throw new Error(`key ${number} is lost or wrong`)
}

function verifyAbsent(number) {
  if (store.get(numberedKey(count + number)) !== undefined) throw new Error('a key that was never put has a value')
}

async function putsPerSecond(puts, numberAt) {
  const write = () => commitAll(store.commit, puts, (done) => putNumbered(numberAt(done), valueBytes)).then(store.sync)
  return (puts * 1000) / (await elapsedMs(write))
}

const getsPerSecond = (get) =>
  rate(seconds, GETS_PER_STEP, () => {
    for (let i = 0; i < GETS_PER_STEP; i++) get(random.below(count))
  })

const TASKS = {
  async fill() {
    let fill
    const delayMs = await longestLoopDelayMs(async () => (fill = await putsPerSecond(count, (done) => done)))
    return { fill, delayMs }
  },

  async glance() {
    let rows = 0
    verify(count - 1)
    await store.scan(Buffer.from([0x80]), 10, () => rows++)
    if (rows !== 10) throw new Error('a scan gave the wrong number of entries')
    return { ms: performance.now() - startMs }
  },

  read: async () => ({ get: await getsPerSecond(verify), absent: await getsPerSecond(verifyAbsent) }),

  overwriteAndDie: async () => ({ overwrite: await putsPerSecond(count / 10, () => random.below(count)) }),
}

const figures = await TASKS[task]()
if (task !== 'overwriteAndDie') await store.close()
await report({ ...figures, peakMib: (process.resourceUsage().maxRSS * 1024) / MIB })
if (task === 'overwriteAndDie') process.kill(process.pid, 'SIGKILL')
