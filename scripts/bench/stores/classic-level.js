import { ClassicLevel } from 'classic-level'

export async function openStore(directory, { synced, indexBytes = 0 }) {
  // The cache is as large as segstore's. Compression would only cost time on these values.
  const settings = { cacheSize: 64 * 2 ** 20, compression: false }
  // It has two write buffers, which together get what segstore's index may take.
  if (indexBytes > 0) settings.writeBufferSize = indexBytes / 2
  const db = new ClassicLevel(directory, { keyEncoding: 'buffer', valueEncoding: 'buffer', ...settings })
  await db.open()
  const options = synced ? { sync: true } : undefined
  const put = (key, value) => db.put(key, value, options)
  return {
    put,
    putConcurrently: put,
    commit(puts) {
      const batch = db.batch()
      for (const { key, value } of puts) batch.put(key, value)
      return batch.write()
    },
    sync: () => db.del(Buffer.from('absent'), { sync: true }), // LevelDB syncs only as part of a write.
    reclaim: () => db.compactRange(Buffer.alloc(1), Buffer.alloc(32, 0xff)),
    get: (key) => db.getSync(key),
    getMany: (keys) => db.getMany(keys),
    async scan(gte, limit, visit) {
      for (const [key, value] of await db.iterator({ gte, limit }).all()) visit(key, value)
    },
    close: () => db.close(),
  }
}
