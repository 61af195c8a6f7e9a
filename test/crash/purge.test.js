import t from 'tap'
import { crashAtEveryStep } from '../support/crashes.js'
import { byForm } from '../support/form.js'
import { keyValueScenario, put, remove, valueOf, write } from '../support/key-value-scenario.js'
import { seedFor } from '../support/random.js'
import { TINY_INDEX_BYTES } from '../support/simulated-store.js'

const seed = seedFor(t)

/** Synced commits in a slot that is used again, with runs to rewrite, and a write in the middle of the purge. */
async function work(context) {
  const { session, random } = context
  const putSome = (count, bytes, options) =>
    write(
      context,
      Array.from({ length: count }, (_, i) => put(`k${i}`, valueOf(random, bytes))),
      options,
    )
  await putSome(12, 7000)
  await putSome(11, 100)
  await session.clean()
  await putSome(2, 100, { sync: true })
  await write(context, [remove('k3')])
  await Promise.all([session.purge(), putSome(1, 100, { sync: true }).then(() => putSome(2, 50))])
}

t.test('a power cut or a kill at any step of a purge loses nothing, and revives nothing', async (t) => {
  const scenario = keyValueScenario({ options: { indexBytes: TINY_INDEX_BYTES }, work })
  const { crashStates } = await crashAtEveryStep(scenario, seed, { againShare: 0 })
  t.ok(crashStates > byForm(15, 100), `${crashStates} states`)
})
