// One process of the scale benchmark. Keys are made as they are needed, so that all memory is the store's.
import { open } from '../../dist/src/index.js'
import { median } from '../report.js'
import { ownJob, report } from './child.js'
import { KEY_BYTES, randomBlocks } from './data.js'
import { commitAll, elapsedMs, longestLoopDelayMs, MIB, settledRssBytes } from './measure.js'

const KEYS_AT_ONCE = 1000
const REPEATS = 9

const { task, directory, count, valueBytes, options } = ownJob()
const valueOf = (key) => Buffer.allocUnsafe(valueBytes).fill(key)

/** Puts keys `first` to `end`, or every `stride`th of them. */
function putRange(store, first, end, stride = 1) {
  let keys
  const putAt = (done) => {
    const at = (done % KEYS_AT_ONCE) * stride * KEY_BYTES
    if (at === 0) keys = randomBlocks(first + done * stride, KEYS_AT_ONCE * stride)
    const key = keys.subarray(at, at + KEY_BYTES)
    return { type: 'put', key, value: valueOf(key) }
  }
  return commitAll((puts) => store.batch(puts), Math.floor((end - first) / stride), putAt)
}

/** The median time of `work`, each time after an untimed `prepare`. */
async function typicalMs(work, prepare) {
  const times = []
  while (times.length < REPEATS) {
    await prepare?.()
    times.push(await elapsedMs(work))
  }
  return median(times)
}

const TASKS = {
  /** Ends as a crash does: killed, with writes that no sync or checkpoint has covered. */
  async fill() {
    const store = await open(directory, options)
    const lastTenth = Math.floor(count * 0.9)
    let [fillMs, lateMs] = [0, 0]
    const delayMs = await longestLoopDelayMs(async () => {
      fillMs = await elapsedMs(() => putRange(store, 0, lastTenth))
      lateMs = await elapsedMs(() => putRange(store, lastTenth, count))
    })
    const [putUs, latePutUs] = [((fillMs + lateMs) * 1000) / count, (lateMs * 1000) / (count - lastTenth)]
    await report({ putUs, latePutUs, delayMs, peakPerKey: (process.resourceUsage().maxRSS * 1024) / count })
    process.kill(process.pid, 'SIGKILL')
  },

  async open() {
    const [rssBefore, startMs] = [settledRssBytes(), performance.now()]
    const store = await open(directory)
    const openMs = performance.now() - startMs
    const rssPerKey = (settledRssBytes() - rssBefore) / count
    if (store.stats().keys !== count) throw new Error(`${store.stats().keys} keys are left of ${count}`)
    for (let index = count - 1; index >= 0; index -= Math.ceil(count / 1000)) {
      const key = randomBlocks(index, 1)
      if (!store.getSync(key)?.equals(valueOf(key))) throw new Error(`key ${index} is lost or wrong`)
    }
    await store.close()
    await report({ openMs, rssPerKey })
  },

  async upkeep() {
    let store = await open(directory, { cleaner: 'external' })
    // Some garbage in every segment, so that each is a candidate.
    await putRange(store, 0, count, 8)
    const segments = store.segments().filter(({ id }) => id !== 0).length
    const chooseMs = await typicalMs(() => store.clean({ dryRun: true }))
    const reopenAndPut = async () => {
      await store.close()
      store = await open(directory, { cleaner: 'external' })
      await putRange(store, 0, 1)
    }
    const checkpointMs = await typicalMs(() => store.close(), reopenAndPut)
    await report({ segments, chooseMs, checkpointMs })
  },

  /** A writer that never awaits. */
  async flood() {
    const store = await open(directory)
    const [rssBefore, value] = [settledRssBytes(), Buffer.alloc(valueBytes, 1)]
    let refused = 0
    const noteRefusal = (error) => {
      if (!error.code?.startsWith('SEGSTORE_')) throw error
      refused++
    }
    for (let index = 0; index < count; index++) store.put(String(index), value).catch(noteRefusal)
    await store.close()
    await report({ refused, peakMib: (process.resourceUsage().maxRSS * 1024 - rssBefore) / MIB })
  },
}

await TASKS[task]()
