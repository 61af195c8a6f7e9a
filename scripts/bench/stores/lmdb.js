import { open } from 'lmdb'
import { plusOne } from '../data.js'

export async function openStore(path, { synced, readOnly }) {
  // Without overlappingSync a commit resolves only when it has been flushed, unless noSync leaves that to sync().
  const durability = { noSync: !synced, overlappingSync: false }
  const db = open({ path, readOnly, encoding: 'binary', keyEncoding: 'binary', noSubdir: false, ...durability })
  return {
    put: (key, value) => db.putSync(key, value), // A lone writer gains nothing from the writing thread.
    putConcurrently: (key, value) => db.put(key, value),
    commit: (puts) => db.batch(() => puts.forEach(({ key, value }) => db.put(key, value))),
    increment: (key) => db.transactionSync(() => void db.putSync(key, plusOne(db.getBinary(key)))),
    sync: () => new Promise((resolve, reject) => db.sync((error) => (error ? reject(error) : resolve()))),
    get: (key) => db.getBinary(key), // As in the other stores, the buffer belongs to the caller.
    getMany: (keys) => db.getMany(keys),
    scan(start, limit, visit) {
      for (const { key, value } of db.getRange({ start, limit })) visit(key, value)
    },
    close: () => db.close(),
  }
}
