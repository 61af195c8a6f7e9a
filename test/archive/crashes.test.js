// Archived segments in the power-cut harness. The bucket is simulated too, so no request leaves the process.
import assert from 'node:assert/strict'
import t from 'tap'
import { crashAtEveryStep, crashAtRandom, failEveryStep } from '../support/crashes.js'
import { byForm } from '../support/form.js'
import { keyValueScenario, put, readAll, remove, valueOf, write } from '../support/key-value-scenario.js'
import { seedFor } from '../support/random.js'

const seed = seedFor(t)
const archive = { url: 's3://simulated', endpoint: 'http://127.0.0.1:9', localBytes: 0, retention: 0 }
const KEYS = Array.from({ length: 16 }, (_, i) => `k${i}`)

const job = ({ session, history }, action, more) => history.other(session.runArchiveJob({ action, ...more }))
const putSome = (context, keys) =>
  write(
    context,
    keys.map((key) => put(key, valueOf(context.random, 7000))),
  )

function backedUpNames({ objects }) {
  const manifests = [...objects].filter(([name]) => name.startsWith('backups/')).map(([, bytes]) => JSON.parse(bytes))
  return manifests.flatMap((manifest) => Object.values(manifest.objects).map(({ name }) => name))
}

function read(session) {
  const { disk } = session.engine.log
  for (const name of backedUpNames(disk)) assert.ok(disk.objects.has(name), `the backup has lost ${name}`)
  return readAll(session)
}

/** Whatever a crash left in the bucket and among the stubs, the next job removes. */
async function removeLeftovers(context) {
  const { log } = context.session.engine
  if (!(await job(context, 'push')) || context.history.errors.length > 0) return
  const needed = [...[...log.archived].map((segment) => log.stubs.objectOf(segment).name), ...backedUpNames(log.disk)]
  const present = [...log.disk.objects.keys()].filter((name) => name.startsWith('segments/'))
  assert.deepEqual(new Set(present), new Set(needed))
  assert.deepEqual(new Set(log.stubs.ids()), new Set([...log.archived].map(({ id }) => id)))
}

async function lifeCycle(context) {
  const { session, history } = context
  await putSome(context, KEYS)
  await Promise.all([job(context, 'push', { all: true }), putSome(context, ['during'])])
  await job(context, 'backup')
  await write(
    context,
    KEYS.filter((_, i) => i % 4 > 0).map((key) => remove(key)),
  )
  await history.other(session.clean({}))
  await job(context, 'push', { all: true })
  await job(context, 'recall')
  await putSome(context, ['k1'])
}

async function atRandom(context) {
  const { session, history, random } = context
  const some = () => KEYS.filter(() => random.chance(0.4))
  const calls = [
    () => putSome(context, some()),
    () => putSome(context, some()),
    () =>
      write(
        context,
        some().map((key) => remove(key)),
        { sync: true },
      ),
    () => write(context, [put('chunked', valueOf(random, 90_000))]),
    () => history.other(session.clean({})),
    () => job(context, 'push', { all: true }),
    () => job(context, random.pick(['backup', 'recall'])),
  ]
  const pending = []
  for (let count = 0; count < 14 && history.errors.length === 0; count++) {
    pending.push(random.pick(calls)())
    if (random.chance(0.6)) await pending.at(-1)
  }
  await Promise.all(pending)
  await removeLeftovers(context)
}

const scenario = (work, shards = 1) =>
  keyValueScenario({ options: { archive, shards, cacheBytes: 1 << 20 }, work, read, resume: removeLeftovers })

t.test('a crash at every step of pushing, backing up, cleaning and recalling', async (t) => {
  const { steps, crashStates } = await crashAtEveryStep(scenario(lifeCycle), seed, { againShare: 0.005 })
  for (const kind of [/^write s3:.*segments/, /^write s3:.*backups/, /^remove s3:/, /^remove .*stub-/]) {
    t.ok(
      steps.some(({ action, path }) => kind.test(`${action} ${path}`)),
      `it has a step like ${kind}`,
    )
  }
  t.comment(`${crashStates} crash states`)
})

t.test('a failure of every request, and of every step on a stub', async (t) => {
  const only = ({ action, path }) => /^s3:|archived-segments/.test(path) && action !== 'read'
  const { faults } = await failEveryStep(scenario(lifeCycle), seed, { only })
  t.ok(faults > byForm(2, 50))
})

t.test('overlapping jobs through many lives', async (t) => {
  for (let run = 0; run < Number(process.env.RUNS ?? byForm(1, 2)); run++) {
    const { crashStates } = await crashAtRandom(scenario(atRandom, 1 + (run % 2)), seed + run, {
      lives: 4,
      crashShare: 0.03,
    })
    t.ok(crashStates > 0)
  }
})
