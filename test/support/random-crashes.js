import { crashAtRandom } from './crashes.js'
import { randomScenario } from './random-scenario.js'
import { seeded } from './random.js'

/** Crashes the store that a seed describes, through several lives. Resolves to the number of states recovered. */
export async function crashRandomStore(seed) {
  try {
    return (await crashAtRandom(randomScenario(seeded(seed)), seed)).crashStates
  } catch (error) {
    error.message += `\n  replay this store alone with: make soak SEED=${seed} STATES=1`
    throw error
  }
}
