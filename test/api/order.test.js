// The model of calls, in a store's owner. Set RUNS and ROUNDS for a longer search.
// A seed repeats the calls, but the timers that pace writers may shift them, so replay it a few times.
import t from 'tap'
import { CAP_BYTES, Run } from '../support/call-model.js'
import { byForm, longOnly } from '../support/form.js'
import { seeded, seedFor } from '../support/random.js'
import { TINY_INDEX_BYTES } from '../support/simulated-store.js'
import { simulated } from './stores.js'

const RUNS = Number(process.env.RUNS ?? byForm(3, 6))
const ROUNDS = Number(process.env.ROUNDS ?? byForm(10, 40))

t.test('every result is that of a plain model, run in the order of the calls', { timeout: 0 }, async (t) => {
  const seed = seedFor(t)
  const total = { refusals: 0, evictions: 0, transactions: 0, splits: 0 }
  for (let number = 0; number < RUNS; number++) {
    const random = seeded(seed + number)
    const evict = number % 3 === 2
    const indexBytes = number % 2 === 1 ? TINY_INDEX_BYTES : undefined
    const run = new Run(random, await simulated(t, { maxBytes: CAP_BYTES, evict, indexBytes }), evict)
    // A full store refuses a split, so chance alone may make none.
    if (number === 1) run.split()
    for (let round = 0; round < ROUNDS; round++) {
      await run.round().catch((cause) => {
        throw new Error(`run ${number}, round ${round}: ${cause.message}`, { cause })
      })
    }
    await run.store.close()
    for (const name in total) total[name] += run.tally[name]
  }
  for (const [name, count] of Object.entries(total)) t.ok(count > 0, `${count} ${name}`, longOnly)
  t.ok(total.transactions > 0)
})
