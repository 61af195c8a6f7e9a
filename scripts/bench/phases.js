// The timed work. Each phase takes an open store and returns figures, named as in rows.js.
import { KEY_BYTES } from './data.js'
import { bytesOnDisk, bytesWritten, commitAll, elapsedMs, Latencies, longestLoopDelayMs, MIB, rate } from './measure.js'

const GETS_PER_STEP = 100
const WRITERS = 64

/** Writes `count` keys chosen by `indexAt`, again until `seconds` have passed, and syncs once. */
async function write({ store, data }, count, indexAt, { putsPerCommit, seconds = 0 } = {}) {
  const putAt = (done) => {
    const index = indexAt(done)
    return { type: 'put', key: data.key(index), value: data.nextValue(index) }
  }
  const [startMs, startBytes] = [performance.now(), bytesWritten()]
  const commits = new Latencies()
  let puts = 0
  const delayMs = await longestLoopDelayMs(async () => {
    do {
      await commitAll(store.commit, count, putAt, putsPerCommit, commits)
      puts += count
    } while (performance.now() - startMs < seconds * 1000)
  })
  await store.sync()
  return {
    perSecond: (puts * 1000) / (performance.now() - startMs),
    amplification: (bytesWritten() - startBytes) / (puts * (KEY_BYTES + data.valueBytes)),
    p99Ms: commits.p99Ms,
    delayMs,
  }
}

async function overwriteSteadily(bench) {
  const { data, seconds } = bench
  await write(bench, 5 * data.count, data.anyIndex)
  return write(bench, data.count, data.anyIndex, { seconds })
}

function read({ store, data }, seconds, nextIndex) {
  return rate(seconds, GETS_PER_STEP, () => {
    for (let i = 0; i < GETS_PER_STEP; i++) {
      const index = nextIndex()
      data.verify(index, store.get(data.key(index)))
    }
  })
}

async function putOneAtATime({ store, data }, seconds, finish) {
  const latencies = new Latencies()
  const put = (index) => store.put(data.key(index), data.nextValue(index))
  const perSecond = await rate(seconds, 1, () => latencies.time(() => put(data.anyIndex())), finish)
  return [perSecond, latencies.p99Ms * 1000]
}

/** The rate of `step` from a split until its move has ended, and the mean of its rates before and after. */
async function aroundSplit({ store, seconds }, operations, step) {
  const before = await rate(seconds, operations, step)
  const startMs = performance.now()
  let steps = 0
  const splitting = store.split()
  for (let isSaved = false; !isSaved || store.isSplitting();) {
    void splitting.then(() => (isSaved = true))
    await rate(seconds / 10, operations, () => (steps++, step()))
  }
  const during = (steps * operations * 1000) / (performance.now() - startMs)
  return { during, usual: (before + (await rate(seconds, operations, step))) / 2 }
}

const ycsb =
  (name, writeShare, readsBeforeWriting) =>
  async ({ store, data, seconds }) => {
    const nextIndex = data.zipf()
    const step = async () => {
      for (let i = 0; i < GETS_PER_STEP; i++) {
        const index = nextIndex()
        const writes = data.random.chance(writeShare)
        if (!writes || readsBeforeWriting) data.verify(index, store.get(data.key(index)))
        if (writes) await store.put(data.key(index), data.nextValue(index))
      }
    }
    return { [name]: await rate(seconds, GETS_PER_STEP, step, store.sync) }
  }

export const PHASES = {
  async fill(bench) {
    const { perSecond, delayMs } = await write(bench, bench.data.count, (index) => index)
    return { fill: perSecond, 'fill-delay': delayMs }
  },

  async overwrite(bench) {
    const { perSecond, p99Ms, delayMs } = await write(bench, bench.data.count, bench.data.anyIndex)
    const peakMib = (process.resourceUsage().maxRSS * 1024) / MIB
    return { overwrite: perSecond, 'overwrite-p99': p99Ms, 'overwrite-delay': delayMs, 'peak-memory': peakMib }
  },

  async steady(bench) {
    const { perSecond, amplification, p99Ms, delayMs } = await overwriteSteadily(bench)
    return { steady: perSecond, written: amplification, 'steady-p99': p99Ms, 'steady-delay': delayMs }
  },

  /** A store with no cap of its own is told to give back space whenever it has passed the limit. */
  async capped(bench) {
    const { store, data, directory, maxBytes } = bench
    let mostBytes = 0
    const commit = async (puts) => {
      await store.commit(puts)
      if (bytesOnDisk(directory) > maxBytes) await store.reclaim?.()
      mostBytes = Math.max(mostBytes, bytesOnDisk(directory))
    }
    const { perSecond } = await overwriteSteadily({ ...bench, store: { ...store, commit } })
    return { capped: perSecond, 'capped-disk': mostBytes / (data.count * (KEY_BYTES + data.valueBytes)) }
  },

  async split(bench) {
    const { store, data } = bench
    const putAt = (_, index = data.anyIndex()) => ({ type: 'put', key: data.key(index), value: data.nextValue(index) })
    const putOne = ({ key, value } = putAt()) => store.put(key, value)
    // The usual rate is that of a store whose cleaner is at work.
    await write(bench, data.count, data.anyIndex)
    const batches = await aroundSplit(bench, 1000, () => commitAll(store.commit, 1000, putAt))
    const puts = await aroundSplit(bench, 1, putOne)
    return {
      split: batches.during,
      'split-share': batches.during / batches.usual,
      'split-put-share': puts.during / puts.usual,
    }
  },

  async sequential(bench) {
    const pass = async () => (await write(bench, bench.data.count, (index) => index, { putsPerCommit: 8 })).perSecond
    const megabytes = bench.data.valueBytes / 1e6
    return { sequential: (await pass()) * megabytes, 'sequential-again': (await pass()) * megabytes }
  },

  get: async (bench) => ({ get: await read(bench, bench.seconds, bench.data.anyIndex) }),

  readers: async (bench) => ({ readers: await read(bench, bench.seconds, bench.data.anyIndex) }),

  async hot(bench) {
    const { store, data, seconds } = bench
    const hotKeys = Math.ceil(data.count / 20)
    for (let rank = 0; rank < hotKeys; rank++) store.get(data.key(data.scatter(rank)))
    return { hot: await read(bench, seconds, () => data.scatter(data.random.below(hotKeys))) }
  },

  async 'get-many'({ store, data, seconds }) {
    const step = async () => {
      const indexes = Array.from({ length: GETS_PER_STEP }, data.anyIndex)
      const values = await store.getMany(indexes.map((index) => data.key(index)))
      indexes.forEach((index, at) => data.verify(index, values[at]))
    }
    return { 'get-many': await rate(seconds, GETS_PER_STEP, step) }
  },

  async scan({ store, data, seconds }) {
    const sorted = data.sortedIndexes()
    const step = async () => {
      let at = data.random.below(data.count - GETS_PER_STEP + 1)
      const end = at + GETS_PER_STEP
      await store.scan(data.key(sorted[at]), GETS_PER_STEP, (_key, value) => data.verify(sorted[at++], value))
      if (at !== end) throw new Error('a scan gave the wrong number of entries')
    }
    return { 'first-scan': await elapsedMs(step), scan: await rate(seconds, GETS_PER_STEP, step) }
  },

  async put(bench) {
    const [perSecond, p99] = await putOneAtATime(bench, bench.seconds, bench.store.sync)
    return { put: perSecond, 'put-p99': p99 }
  },

  async synced(bench) {
    const [perSecond, p99] = await putOneAtATime(bench, bench.seconds)
    return { synced: perSecond, 'synced-p99': p99 }
  },

  async 'synced-64'({ store, data, seconds }) {
    let puts = 0
    const deadline = performance.now() + seconds * 1000
    // Each writer has keys of its own, because a store may order concurrent puts as it likes.
    const writer = async (_, number) => {
      for (; performance.now() < deadline; puts++) {
        const index = number + WRITERS * data.random.below(Math.floor(data.count / WRITERS))
        await store.putConcurrently(data.key(index), data.nextValue(index))
      }
    }
    const tookMs = await elapsedMs(() => Promise.all(Array.from({ length: WRITERS }, writer)))
    return { 'synced-64': (puts * 1000) / tookMs }
  },

  'ycsb-a': ycsb('ycsb-a', 0.5),
  'ycsb-b': ycsb('ycsb-b', 0.05),
  'ycsb-c': ycsb('ycsb-c', 0),
  'ycsb-f': ycsb('ycsb-f', 0.5, true),
}
