// `make soak` does the same for as many crash states as asked.
import t from 'tap'
import { byForm } from '../support/form.js'
import { crashRandomStore } from '../support/random-crashes.js'
import { seedFor } from '../support/random.js'

const STATES = byForm(25, 1500)

t.test(`${STATES} crash states, with random options, workloads and faults`, async (t) => {
  let states = 0
  for (let seed = seedFor(t); states < STATES; seed++) states += await crashRandomStore(seed)
  t.ok(states >= STATES, `${states} crash states recovered`)
})
