import { closeSync, openSync, writeSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { open } from '#src/index.js'
import { VictimVerifier } from '../../dist/daemon/verifier.js'
import { apply, put, SEGMENT } from '../support/filling.js'
import { until } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

t.test('it vouches only for sealed segments in which every value is sound, and not for long', async (t) => {
  const directory = scratch()
  const store = await open(directory, { segmentSize: SEGMENT, cleaner: 'external' })
  t.teardown(() => store.close())
  await apply(store, 200, (n) => put(n))
  const [damaged, sound] = store.segments().filter(({ state }) => state === 'dirty')
  const active = store.segments().find(({ state }) => state === 'active')
  const file = openSync(join(directory, 'shard-000'), 'r+')
  writeSync(file, 'X', damaged.slot * SEGMENT + damaged.writtenBytes - 10)
  closeSync(file)

  let nowMs = 0
  t.capture(performance, 'now', () => nowMs)
  const verifier = new VictimVerifier(directory, new AbortController().signal)
  verifier.foresee([active, damaged, sound])
  await until(() => verifier.hasVerified(sound))
  t.same([verifier.hasVerified(active), verifier.hasVerified(damaged)], [false, false])
  nowMs += 60_000
  t.notOk(verifier.hasVerified(sound))
})
