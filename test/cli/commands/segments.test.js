import t from 'tap'
import { Cleaner } from '#src/cleaner/cleaner.js'
import { POLICY_NAMES } from '#src/cleaner/policies.js'
import { readOverview } from '#src/tools/inspect/overview.js'
import { nextVictims, usagesOf } from '#src/tools/inspect/plans.js'
import { openSession } from '#src/session/open-session.js'
import { askTool, closedWithGarbage, copyOf, SEGMENT } from '../../support/looking.js'
import { runTool } from '../../support/processes.js'

const dir = await closedWithGarbage({ keys: 3000, shards: 2 })
const { segments: all, victims } = await askTool(['segments', dir])
const idsOf = async (...flags) => (await askTool(['segments', dir, ...flags])).segments.map(({ id }) => id)
const idsWhere = (isWanted, rows = all) => rows.filter(isWanted).map(({ id }) => id)

t.test("the rows are the store's usage table, with the terms of each score", async (t) => {
  const session = await openSession(dir, { readOnly: true })
  t.has(all, session.engine.segments())
  await session.close()
  // The first victim may have nothing live, and JSON cannot hold its infinite score.
  const { liveBytes, age, score } = all.find((row) => row.state === 'dirty' && row.liveBytes > 0)
  const u = liveBytes / SEGMENT
  t.equal(score, ((1 - u) / u) * Math.cbrt(age * age))
  t.same(
    idsWhere(({ state, score }) => (state === 'dirty') !== (score !== null)),
    [],
    'only sealed segments score',
  )
})

t.test('the next victims are those that the cleaner then takes', async (t) => {
  const overview = await readOverview(dir)
  t.same(await idsOf('--victims'), victims)
  for (const policy of POLICY_NAMES) {
    const session = await openSession(copyOf(dir), { cleaner: 'external' })
    const { calls } = session.engine.owner
    t.same(
      usagesOf(overview).map(({ goal }) => goal),
      await calls.goals(),
    )
    const taken = []
    await new Cleaner(calls, { policy, onVictim: ({ id }) => taken.push(id) }).pass('goal')
    await session.close()
    t.ok(taken.length > 0)
    t.same(
      nextVictims(overview, policy).map(({ id }) => id),
      taken,
      policy,
    )
  }
})

t.test('filters and orders', async (t) => {
  t.same(
    await idsOf('--state', 'active', '--shard', 1),
    idsWhere((row) => row.state === 'active' && row.shard === 1),
  )
  t.same(
    await idsOf('--min-live', 40, '--max-live', 70),
    idsWhere(({ liveShare }) => liveShare >= 0.4 && liveShare <= 0.7),
  )
  const byLive = all.filter(({ id }) => id).sort((a, b) => a.liveBytes - b.liveBytes)
  t.same(await idsOf('--sort', 'live', '--reverse', '--limit', 3), idsWhere(Boolean, byLive.reverse().slice(0, 3)))
  t.match(await runTool(['segments', dir, '--shard', '2']), {
    status: 2,
    stderr: /no shard 2\. This store has 2 shards/,
  })
})

t.test('an append-only store has no victims', async (t) => {
  const { stdout } = await runTool(['segments', await closedWithGarbage({ appendOnly: true }), '--victims'])
  t.match(stdout, /victim\n\n.*\nThe store is append-only/)
})
