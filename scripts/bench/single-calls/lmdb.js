import { open } from 'lmdb'
import { withCredit } from './records.js'

export async function openStore(path) {
  const db = open({ path, encoding: 'json', noSubdir: false })
  return {
    fill: (entries) => db.batch(() => entries.forEach(([key, value]) => db.put(key, value))),
    get: (key) => db.get(key),
    scan: (start, limit) => Array.from(db.getRange({ start, limit }), ({ value }) => value),
    put: (key, value) => db.put(key, value),
    async putSynced(key, value) {
      await db.put(key, value)
      await db.flushed
    },
    transfer: (from, to) =>
      db.transaction(() => {
        db.put(from, withCredit(db.get(from), -1))
        db.put(to, withCredit(db.get(to), 1))
      }),
    close: () => db.close(),
  }
}
