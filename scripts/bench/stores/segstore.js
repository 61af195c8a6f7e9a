import { open } from '../../../dist/lib/index.js'

/**
 * Every file here gives one store this shape. A write survives the death of the process once it has been awaited,
 * and with `synced` a power cut too. `put` serves a lone writer, and `putConcurrently` one of many. A store that has
 * no use for `maxBytes` may have `reclaim`, which gives back what disk space it can.
 */
export async function openStore(directory, { synced, readOnly, shared, mmap, indexBytes, maxBytes }) {
  const store = await open(directory, { readOnly, shared, mmap, indexBytes, maxBytes })
  const binaryKeys = store.table('', { keyEncoding: 'buffer' })
  const counters = shared && store.table('counters', { encoding: 'json', keyEncoding: 'buffer' })
  const options = synced ? { sync: true } : undefined
  const put = (key, value) => store.put(key, value, options)
  return {
    put,
    putConcurrently: put,
    commit: (puts) => store.batch(puts),
    increment: (key) => counters.increment(key),
    counter: (key) => counters.getSync(key),
    isOwner: () => store.isOwner,
    sync: () => store.sync(),
    get: (key) => store.getSync(key),
    getMany: (keys) => store.getMany(keys),
    async scan(gte, limit, visit) {
      for await (const [key, value] of binaryKeys.entries({ gte, limit })) visit(key, value)
    },
    split: () => store.split(),
    isSplitting: () => store.segments().some(({ isMixed }) => isMixed),
    close: () => store.close(),
  }
}
