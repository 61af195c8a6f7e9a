import { ClassicLevel } from 'classic-level'

export async function openStore(directory) {
  const db = new ClassicLevel(directory, { valueEncoding: 'json', cacheSize: 64 * 2 ** 20 })
  await db.open()
  return {
    fill: (entries) => db.batch(entries.map(([key, value]) => ({ type: 'put', key, value }))),
    get: (key) => db.getSync(key),
    scan: (gte, limit) => db.values({ gte, limit }).all(),
    put: (key, value) => db.put(key, value),
    putSynced: (key, value) => db.put(key, value, { sync: true }),
    close: () => db.close(),
  }
}
