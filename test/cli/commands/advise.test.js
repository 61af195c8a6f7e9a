import t from 'tap'
import { open } from '#src/index.js'
import { Cleaner } from '#src/cleaner/cleaner.js'
import { GAIN_FOR_GOAL } from '#src/cleaner/victims.js'
import { openSession } from '#src/session/open-session.js'
import { longOnly } from '../../support/form.js'
import { askTool, closedWithGarbage, copyOf, SEGMENT } from '../../support/looking.js'
import { runTool } from '../../support/processes.js'
import { seeded } from '../../support/random.js'

const KEYS = 8000
const dir = await closedWithGarbage({ keys: KEYS })
const advice = await askTool(['advise', dir, '--free', '4MiB', '--max-garbage', 0.2])

function near(t, estimate, real, tolerance, what) {
  t.ok(Math.abs(estimate - real) <= tolerance * real, `${what}: estimated ${estimate}, really ${real}`)
}

t.test('what a policy would copy, beside a real cleaning', longOnly, async (t) => {
  for (const { policy, segments, movedBytes, freedBytes } of advice.policies) {
    const session = await openSession(copyOf(dir), { cleaner: 'external' })
    const { engine } = session
    const before = engine.stats()
    const cleaner = new Cleaner(engine.owner.calls, { policy, segmentsPerPass: 1 })
    while (before.deadBytes - engine.stats().deadBytes < 4 * 2 ** 20) {
      await cleaner.cleanBatch(await cleaner.usage(0), GAIN_FOR_GOAL)
    }
    const after = engine.stats()
    await session.close()
    near(t, movedBytes, after.movedBytes, 0.15, `${policy} copies`)
    near(t, segments, after.segmentsCleaned, 0.1, `${policy} cleans`)
    near(t, freedBytes, before.deadBytes - after.deadBytes, 0.05, `${policy} frees`)
  }
})

t.test('what "clean" would give back, beside a real one', async (t) => {
  const store = await open(copyOf(dir), { cleaner: 'external' })
  near(t, advice.clean.freedBytes, (await store.clean()).freedBytes, 0.1, 'freed')
  await store.close()
})

t.test('what another maxGarbage would do, beside a store that runs with it', longOnly, async (t) => {
  const { limitBytes, movedPerByteWritten } = advice.maxGarbage.find(({ maxGarbage }) => maxGarbage === 0.2)
  const session = await openSession(copyOf(dir), { maxGarbage: 0.2, cleaner: 'external' })
  const { engine } = session
  const cleaner = new Cleaner(engine.owner.calls)
  const random = seeded(1)
  // The estimate is for a cleaner that keeps up, so this one runs between the writes.
  const overwrite = async (count) => {
    for (let done = 0; done < count; done += 200) {
      await engine.write((writer) => {
        for (let at = 0; at < 200; at++) writer.put('', `key${random.below(KEYS)}`, Buffer.alloc(1000))
      })
      while ((await cleaner.pass('goal')) > 0);
    }
    return engine.stats()
  }
  const before = await overwrite(KEYS)
  const after = await overwrite(KEYS)
  near(t, limitBytes, engine.segments().length * SEGMENT, 0.1, 'size')
  await session.close()
  const moved = (after.movedBytes - before.movedBytes) / (after.userBytesWritten - before.userBytesWritten)
  near(t, movedPerByteWritten, moved, 0.35, 'moved per byte written')
})

t.test('estimates are called so, and what cannot be had is said', async (t) => {
  t.equal(advice.estimated, true)
  t.match((await runTool(['advise', dir, '--free', '1GiB'])).stdout, /^Cleaning cannot free 1 GiB\. The estimated cost/)
  t.match(await runTool(['advise', dir, '--max-garbage', '25']), { status: 2, stderr: /like 0\.25/ })
})
