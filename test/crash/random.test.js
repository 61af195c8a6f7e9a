// `make soak STATES=n` runs this for as many crash states as asked.
import t from 'tap'
import { crashAtRandom } from '../support/crashes.js'
import { randomScenario } from '../support/random-scenario.js'
import { seeded, seedFor } from '../support/random.js'

const wanted = Number(process.env.STATES ?? 1500)
t.setTimeout(0)

t.test(`${wanted} crash states, with random options, workloads and faults`, async (t) => {
  t.setTimeout(0)
  let states = 0
  for (let seed = seedFor(t); states < wanted; seed++) {
    const { crashStates } = await crashAtRandom(randomScenario(seeded(seed)), seed).catch((error) => {
      t.comment(`replay the failing store alone with: make soak SEED=${seed} STATES=1`)
      throw error
    })
    if ((states % 10_000) + crashStates >= 10_000) t.comment(`${states + crashStates} so far`)
    states += crashStates
  }
  t.ok(states >= wanted, `${states} crash states recovered`)
})
