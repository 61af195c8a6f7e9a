import t from 'tap'
import { crashAtEveryStep, failEveryStep } from '../support/crashes.js'
import { byForm } from '../support/form.js'
import { keyValueScenario, put, remove, splitAtWhim, valueOf, write } from '../support/key-value-scenario.js'
import { seedFor } from '../support/random.js'

const seed = seedFor(t)

/** A split, with writes while it is saved and after, and its move. */
const scenario = (options, place) =>
  keyValueScenario({
    options,
    async work(context) {
      const { session, history, random } = context
      const putSome = (count, options) =>
        write(
          context,
          Array.from({ length: count }, (_, at) => put(`k${at}`, valueOf(random, 7000))),
          options,
        )
      await putSome(6)
      await Promise.all([history.other(splitAtWhim(context, place)), putSome(2), write(context, [remove('k5')])])
      await putSome(2, { sync: true })
      await history.other(session.clean({}))
    },
  })

const LAYOUTS = {
  'from one other directory to another': scenario({ paths: ['/one'] }, '/two'),
  'onto a device': scenario({}, 'device'),
}

for (const [name, each] of Object.entries(LAYOUTS)) {
  t.test(`a power cut or a kill at every step of a split ${name}`, async (t) => {
    const { steps, stats } = await crashAtEveryStep(each, seed, { againShare: 0.005 })
    t.ok(stats.movedBytes > 0 && steps.some(({ action, path }) => action === 'write' && /shard-001|dev/.test(path)))
  })
}

t.test('a fault at every step of making a shard elsewhere, and of writing to it', async (t) => {
  const only = ({ action, path }) => action !== 'read' && /^\/two|places/.test(path)
  t.ok((await failEveryStep(scenario({}, '/two'), seed, { only })).faults > byForm(2, 20))
})
