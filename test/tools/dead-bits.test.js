// Damage to the record of what is deleted, once the tombstones are gone.
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { subjectOf } from '#src/format/bits.js'
import { BITS_TABLE_ID } from '#src/format/tables.js'
import { open } from '#src/index.js'
import { checkStore } from '#src/tools/check/check.js'
import { copyStore } from '#src/tools/copy.js'
import { repairInPlace } from '#src/tools/repair/repair.js'
import { scratch } from '../support/scratch.js'
import { cloneOf, followAdvice, layoutOf, nameOf } from './operator.js'
import { contentsOf, flipAt, makeInFormat, openInFormat, wipe, writeKeys } from './stores.js'

const warnings = t.capture(process, 'emitWarning')
const VALUE = 'v'.repeat(100)
const keysOf = async (directory) => Object.keys(await contentsOf(directory))

async function sealHeads(store) {
  const { calls } = sessionOf(store).engine.owner
  for (const { state, shard, id } of store.segments()) if (state === 'active') await calls.seal(shard, id)
}

/** Segment 1 holds k0 to k299. `kill` ends some of them, and what it wrote is cleaned away unless it is `kept`. */
function storeAfter(kill, { isKept = false, hasRuns = false } = {}) {
  const fill = async (store) => {
    const { calls, parts, keyspace } = sessionOf(store).engine.owner
    await writeKeys(store, 0, 300, VALUE)
    await sealHeads(store)
    await kill(store)
    await sealHeads(store)
    await parts.housekeeper.swept()
    await parts.checkpointer.save()
    if (hasRuns) for (keyspace.index.upkeep.saveFront(); keyspace.index.upkeep.work(););
    for (const row of store.segments())
      if (row.id > 1 && row.liveEntries === 0 && !isKept) await calls.segclean(0, row.id)
  }
  return makeInFormat(2, fill)
}

const deleteTen = (store) => writeKeys(store, 0, 10)
const bitsOfFirst = (directory) => layoutOf(directory).bits.find(({ entry }) => subjectOf(entry) === 1)

function wipeAllBits(directory) {
  for (const place of layoutOf(directory).values)
    if (place.entry.table === BITS_TABLE_ID && subjectOf(place.entry) === 1) wipe(place)
}

t.test('one damaged byte costs nothing, with no tombstone and no index left', async (t) => {
  const sound = await storeAfter(deleteTen)
  const expected = await keysOf(sound)
  t.equal(expected.length, 290)
  const directory = cloneOf(sound)
  const { path, position } = bitsOfFirst(directory)
  flipAt(path, position + 10)
  t.same(await keysOf(directory), expected, 'for a reader')
  t.match((await checkStore(directory)).problems, [{ kind: 'bits', remedy: 'rebuild' }])
  t.same(await keysOf((await followAdvice(cloneOf(directory))).directory), expected)

  warnings()
  const store = await open(directory)
  t.equal(await store.get('k0'), undefined)
  await store.close()
  t.match(warnings()[0].args[0], /segment 1 are deleted is damaged .* has been mended/)
  t.same((await checkStore(directory)).problems, [], 'an owner saves them again')
  t.same(await keysOf(directory), expected)
})

t.test('bits that are gone are worked out from what else is left', async (t) => {
  const overwriteThenDelete = async (store) => {
    await writeKeys(store, 0, 10, 'newer')
    await store.put('anchor', 'keeps this segment')
    await sealHeads(store)
    await deleteTen(store)
  }
  const witnesses = {
    tombstones: [deleteTen, { isKept: true }],
    'the index': [deleteTen, { hasRuns: true }],
    'newer values that are dead': [overwriteThenDelete],
    'a spent range marker': [(store) => store.clear({ gte: 'k10' }), { isKept: true }],
  }
  for (const [witness, [kill, options]] of Object.entries(witnesses)) {
    const directory = await storeAfter(kill, options)
    const expected = await keysOf(directory)
    wipeAllBits(directory)
    const copy = scratch()
    await copyStore(directory, copy)
    t.same(await keysOf(copy), expected, `${witness}: copy`)
    const { checks } = await followAdvice(directory)
    t.match(checks, [{ remedies: ['rebuild'], losses: { keys: { atMost: 0 } } }], witness)
    t.same(await keysOf(directory), expected, witness)
  }
})

t.test('an owner that meets lost bits fails their keys, and the next open works them out', async (t) => {
  const directory = await storeAfter(deleteTen, { hasRuns: true })
  const expected = await keysOf(directory)
  wipeAllBits(directory)
  const store = await open(directory)
  await t.rejects(store.get('k20'), { code: 'SEGSTORE_CORRUPT', message: /repair DIR --in-place/ })
  await store.close()
  await (await open(directory)).close()
  t.same((await checkStore(directory)).problems, [])
  t.same(await keysOf(directory), expected)
})

t.test('with all lost it is an error, and repair lists the keys in doubt', async (t) => {
  const kill = async (store) => {
    const { index } = sessionOf(store).engine.keyspace
    // The run then keeps the records of the deleted keys.
    for (index.upkeep.saveFront(); index.upkeep.work(););
    await store.put('elsewhere', VALUE)
    await sealHeads(store)
    await deleteTen(store)
  }
  const directory = await storeAfter(kill)
  wipeAllBits(directory)
  const runs = readdirSync(join(directory, 'index'))
  await t.rejects(repairInPlace(directory), { code: 'SEGSTORE_CORRUPT', message: /repair DIR --to NEW/ })
  t.same(readdirSync(join(directory, 'index')), runs, 'the index is kept for the repair')
  await t.rejects(copyStore(directory, scratch()), { code: 'SEGSTORE_CORRUPT' })
  const { checks, repair } = await followAdvice(directory)
  t.match(checks[0].problems, [{ kind: 'bits', remedy: 'salvage' }])
  const doubtful = [...repair.mayBeOutOfDate].map(nameOf)
  t.same([doubtful.length, doubtful.includes(':k0'), doubtful.includes(':elsewhere')], [300, true, false])
})

t.test('a table that is cleared and not yet swept does not hide deleted keys from the count', async (t) => {
  const directory = scratch()
  const store = await openInFormat(directory, 2)
  const { calls, parts } = sessionOf(store).engine.owner
  await writeKeys(store, 0, 100, VALUE)
  await writeKeys(store.table('cleared'), 0, 10, VALUE)
  await sealHeads(store)
  await deleteTen(store)
  await sealHeads(store)
  await parts.checkpointer.save()
  await calls.segclean(0, 2)
  // The sweep waits for the snapshot.
  const snapshot = store.snapshot()
  await store.table('cleared').clear()
  await parts.checkpointer.save()
  const killed = cloneOf(directory)
  await snapshot.close()
  await store.close()
  wipeAllBits(killed)
  await t.rejects(repairInPlace(killed), { code: 'SEGSTORE_CORRUPT' })
})

t.test('bits that were saved after the last checkpoint are not needed', async (t) => {
  const directory = await makeInFormat(2, (store) => writeKeys(store, 0, 300, VALUE))
  const store = await openInFormat(directory, 2)
  await deleteTen(store)
  sessionOf(store).engine.owner.parts.checkpointer.retireTombstones('now')
  for (const key of ['vouches', 'for them']) await store.put(key, VALUE, { sync: true })
  const killed = cloneOf(directory)
  await store.close()
  const { path, ...place } = bitsOfFirst(directory)
  wipe({ ...place, path: path.replace(directory, killed) })
  t.same(await keysOf(killed), await keysOf(directory))
  t.match((await followAdvice(killed)).checks, [{ remedies: ['rebuild'] }])
  t.same(await keysOf(killed), await keysOf(directory))
})
