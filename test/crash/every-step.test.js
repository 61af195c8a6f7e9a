import t from 'tap'
import { crashAtEveryStep, failEveryStep } from '../support/crashes.js'
import { byForm, sample } from '../support/form.js'
import { keyValueScenario, shortWorkload } from '../support/key-value-scenario.js'
import { seedFor } from '../support/random.js'

const seed = seedFor(t)
const scenario = (disk) => keyValueScenario({ options: { shards: 2 }, disk, work: shortWorkload })
const writesMark = ({ action, path, position, length }) =>
  action === 'write' && /checkpoint/.test(path) && position > 0 && length === 512

for (const [where, syncMs] of sample(Object.entries({ off: 5, on: 0.1 }), 1, seed)) {
  t.test(
    `a power cut or a kill at every step, and again in recovery, with syncs ${where} the event loop`,
    async (t) => {
      const { steps, stats, crashStates } = await crashAtEveryStep(scenario({ syncMs }), seed)
      t.comment(`${crashStates} crash states in ${steps.length} steps`)
      t.ok(stats.movedBytes > 0 && stats.segmentsCleaned > 0, 'the workload cleans')
      t.ok(steps.filter(writesMark).length >= 2, 'the workload writes a durable mark, and another over it')
      t.ok(
        steps.some(({ action }) => action === 'truncate'),
        'the workload shrinks a file',
      )
    },
  )
}

t.test('EIO, ENOSPC, a short write or a failed sync at every step', async (t) => {
  const { faults, crashStates } = await failEveryStep(scenario(), seed)
  t.comment(`${faults} faults, ${crashStates} crash states`)
  t.ok(faults > byForm(2, 100))
})

t.test('the harness reports loss on a disk that ignores syncs', async (t) => {
  // Only once the store exists, and with no cut during recovery: those losses would show as damage instead.
  const work = (life) => {
    life.disk.ignoresSyncs = true
    return shortWorkload(life)
  }
  await t.rejects(
    crashAtEveryStep({ ...scenario(), work }, 1, { againShare: 0, sampled: Infinity }),
    /lost writes that were promised/,
  )
})
