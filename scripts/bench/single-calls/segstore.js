import { open } from '../../../dist/lib/index.js'
import { withCredit } from './records.js'

const INDEXES = { email: { fields: ['email'], unique: true }, town: { fields: ['town'] } }

/** Every file here gives one store this shape, with values in JSON. A store leaves out the calls that it lacks. */
export async function openStore(directory) {
  const store = await open(directory)
  const plain = store.table('plain', { encoding: 'json' })
  const indexed = store.table('indexed', { encoding: 'json', indexes: INDEXES })
  const asPuts = (entries) => entries.map(([key, value]) => ({ type: 'put', key, value }))
  return {
    fill: (entries) => plain.batch(asPuts(entries)),
    fillIndexed: (entries) => indexed.batch(asPuts(entries)),
    get: (key) => plain.get(key),
    scan: (gte, limit) => plain.values({ gte, limit }).toArray(),
    find: async (email) => (await indexed.findOne('email', email))[1],
    put: (key, value) => plain.put(key, value),
    putSynced: (key, value) => plain.put(key, value, { sync: true }),
    putIndexed: (key, value) => indexed.put(key, value),
    transfer: (from, to) =>
      store.transaction(async (tx) => {
        const table = tx.table(plain)
        await table.put(from, withCredit(await table.get(from), -1))
        await table.put(to, withCredit(await table.get(to), 1))
      }),
    close: () => store.close(),
  }
}
