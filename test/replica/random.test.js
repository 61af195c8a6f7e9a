// Two writers take the replica from each other, and a follower watches, while requests fail, dawdle and are repeated.
// Each commit adds a link to a chain, so a state is whole if it has just its chain, and earlier if its chain is a prefix.
import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { byForm } from '../support/form.js'
import { seeded, seedFor } from '../support/random.js'
import { contentsOf, copyOf, outage, Site, warningsOf } from '../support/replicas.js'
import { scratch } from '../support/scratch.js'

const STEPS = Number(process.env.STEPS ?? byForm(50, 120))
const SLOTS = 12
const random = seeded(seedFor(t))
warningsOf(t)

const slotOf = (link) => `slot${link % SLOTS}`
const valueOf = (link) => `${link};`.repeat(link % 7 === 0 ? 4000 : 300)
const startsWith = (chain, start) => start.every((link, at) => chain[at] === link)

function chainIn({ chain: text, ...slots }) {
  const chain = JSON.parse(text ?? '[]')
  assert.deepEqual(slots, Object.fromEntries(chain.map((link) => [slotOf(link), valueOf(link)])), 'a state is whole')
  return chain
}

const allowing =
  (...codes) =>
  (error) => {
    if (!codes.includes(error.code)) throw error
  }

async function unreliably(request, perform) {
  const roll = random.next()
  if (roll < 0.15) await sleep(random.below(8))
  else if (roll < 0.17) throw outage()
  else if (roll < 0.21) perform()
  else if (roll < 0.27 && request.verb === 'create') {
    if (random.chance(0.5)) perform()
    else void sleep(random.below(20)).then(perform)
    throw outage()
  }
  return perform()
}

t.test('every restore, follower and acknowledged write lies on one order', async (t) => {
  const site = new Site()
  const replicate = { takeOver: true, interval: 3, retention: 1500 }
  const writers = [{ store: await site.writer(scratch(), replicate), chain: [] }, {}]
  let follower = await site.follower(scratch(), { interval: 3 })
  const seen = []
  let [links, followed] = [0, []]
  site.around = unreliably

  async function start(writer, directory) {
    writer.store = await site
      .writer(directory, replicate)
      .catch(allowing('SEGSTORE_IO', 'SEGSTORE_FENCED', 'SEGSTORE_CORRUPT'))
    if (writer.store) writer.chain = chainIn(await contentsOf(writer.store))
  }
  async function stop(writer) {
    const { store, chain } = writer
    writer.store = undefined
    await store.close().then(() => seen.push(chain), allowing('SEGSTORE_IO', 'SEGSTORE_FENCED'))
    return store.directory
  }
  async function write(writer) {
    const link = ++links
    const chain = [...writer.chain, link]
    await writer.store.batch([
      { type: 'put', key: slotOf(link), value: valueOf(link) },
      { type: 'put', key: 'chain', value: JSON.stringify(chain) },
    ])
    writer.chain = chain
    if (random.chance(0.4))
      await writer.store.sync({ remote: true }).then(() => seen.push(chain), allowing('SEGSTORE_IO'))
  }

  for (let step = 0; step < STEPS; step++) {
    const writer = random.pick(writers)
    const roll = random.next()
    if (!writer.store) {
      if (roll < 0.4) await start(writer, scratch())
    } else if (roll < 0.06) {
      const { directory } = writer.store
      // The copy is what a crash would have left, and its original lives on as a writer that was taken for dead.
      const other = writers.find((each) => !each.store)
      if (other && roll < 0.03) await start(other, copyOf(directory))
      else await start(writer, await stop(writer))
    } else if (roll < 0.09) {
      const restored = await site.restored().catch(allowing('SEGSTORE_IO', 'SEGSTORE_CORRUPT'))
      if (restored) seen.push(chainIn(restored))
    } else if (roll < 0.11) {
      await follower.close()
      const { directory } = follower
      for (follower = undefined; !follower;)
        follower = await site.follower(directory, { interval: 3 }).catch(allowing('SEGSTORE_CORRUPT'))
    } else await write(writer).catch((error) => (allowing('SEGSTORE_FENCED')(error), stop(writer)))

    const shown = chainIn(await contentsOf(follower))
    assert.ok(startsWith(shown, followed), 'the follower never goes back')
    seen.push((followed = shown))
  }

  site.comeUp()
  for (const writer of writers) if (writer.store) await stop(writer)
  const last = chainIn(await site.restored())
  await follower.refresh()
  t.same(chainIn(await contentsOf(follower)), last)
  await follower.close()
  t.same(
    seen.filter((chain) => !startsWith(last, chain)),
    [],
  )
  t.ok(last.length > 0)
  t.same((await site.survey({ verifies: true })).problems, [])
})
