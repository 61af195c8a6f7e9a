// One process of the scale benchmark. Keys are made as they are needed, so that all memory is the store's.
import { open } from '../../dist/lib/index.js'
import { median } from '../report.js'
import { ownJob, report } from './child.js'
import { putNumbered } from './data.js'
import { commitAll, elapsedMs, MIB, settledRssBytes } from './measure.js'

const REPEATS = 9

const { task, directory, count, valueBytes, options } = ownJob()

/** Puts keys `first` to `end`, or every `stride`th of them. */
function putRange(store, first, end, stride = 1) {
  const putAt = (done) => putNumbered(first + done * stride, valueBytes)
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
  async fill() {
    const store = await open(directory, options)
    const lastTenth = Math.floor(count * 0.9)
    await putRange(store, 0, lastTenth)
    const lateMs = await elapsedMs(() => putRange(store, lastTenth, count))
    await store.close()
    await report({ latePutUs: (lateMs * 1000) / (count - lastTenth) })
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
