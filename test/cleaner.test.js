import { readFileSync } from 'node:fs'
import t from 'tap'
import { connect } from 'segstore/cleaner'
import { assertThinned, fill, openUncleaned, thin, valueOf, wastefulStore } from './support/daemon.js'
import { startNode, until } from './support/processes.js'
import { scratch } from './support/scratch.js'

async function connected(t) {
  const directory = await wastefulStore()
  const store = await openUncleaned(directory)
  const owner = await connect(directory)
  t.teardown(() => store.close())
  const victim = (await owner.usage(0)).segments.find(({ state, liveEntries }) => state === 'dirty' && liveEntries > 2)
  return { directory, store, owner, victim }
}

t.test("the manual's cleaner cleans, and ends when the store closes", async (t) => {
  const page = readFileSync(new URL('../docs/cleaning.md', import.meta.url), 'utf8')
  const [, source] = /^```ts\n(.*?)^```/ms.exec(page)
  const directory = scratch()
  const store = await openUncleaned(directory)
  await fill(store)
  await thin(store)
  const cleaner = startNode(['--input-type=module', '-e', source, 'half-empty.mjs', directory])
  await until(() => store.stats().segmentsCleaned > 25 || cleaner.exitCode !== null)
  await store.close()
  t.match(await cleaner.ended, { status: 0, stdout: /^freed segment \d+, moving \d+ entries$/m, stderr: /^$/ })
  await assertThinned(directory)
})

t.test('markv skips what was written after bmapv, and segclean waits for the rest to move', async (t) => {
  const { store, owner, victim } = await connected(t)
  const entries = await owner.entries(0, victim)
  const addresses = await owner.bmapv(entries)
  const live = entries.filter((_, i) => addresses[i])
  t.equal(entries.length, victim.entries)
  t.equal(live.length, victim.liveEntries)
  await t.rejects(owner.segclean(0, victim.id), { code: 'SEGSTORE_BUSY' })

  await store.put(live[0].key, 'newer')
  await store.delete(live[1].key)
  t.equal(await owner.markv(entries, { together: true }), live.length - 2)
  await owner.segclean(0, victim.id)
  t.equal(String(await store.get(live[0].key)), 'newer')
  t.equal(await store.get(live[1].key), undefined)
  t.same(await store.get(live[2].key), valueOf(String(live[2].key).slice(1)))
  await fill(store)
  t.same(await owner.entries(0, victim), [], 'a slot that has been used again is not damage')
})

t.test('segwait says whether it timed out', async (t) => {
  const { store, owner } = await connected(t)
  t.same(await owner.segwait(1), { timedOut: true })
  const waiting = owner.segwait(Infinity)
  await owner.goals()
  await fill(store)
  t.same(await waiting, { timedOut: false })
})

t.test('wrong arguments, a wrong directory and a closed store each get their code', async (t) => {
  const { directory, store, owner, victim } = await connected(t)
  const wrong = [['usage', 1], ['usage'], ['segwait', -1], ['entries', 0, 1], ['entries', 7, victim], ['bmapv', 'x']]
  for (const [call, ...args] of [...wrong, ['markv', [{}]], ['segclean', 0, victim], ['trim', 'x']]) {
    await t.rejects(owner[call](...args), { code: 'SEGSTORE_INVALID' }, call)
  }
  await t.rejects(connect(7), { code: 'SEGSTORE_INVALID' })
  await t.rejects(connect(scratch()), { code: 'SEGSTORE_NOT_A_STORE' })
  await store.close()
  await t.rejects(owner.goals(), { code: 'SEGSTORE_CLOSED' })
  await t.rejects(connect(directory), { code: 'SEGSTORE_CLOSED' })
})
