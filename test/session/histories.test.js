// Several processes call one store at random, while they are killed, close, and lose their power. What they saw must fit
// one order. ERAS=200 runs longer. A seed repeats the calls and the kills, but timers may shift them against each other.
import assert from 'node:assert/strict'
import { setImmediate as nextTurn } from 'node:timers/promises'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { byForm, longOnly } from '../support/form.js'
import { checkOneOrder, checkStartOfOrder } from '../support/one-order.js'
import { seeded, seedFor } from '../support/random.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { SimulatedMachine } from '../support/simulated-machine.js'
import { DIRECTORY, openStoreOn, SEGMENT_BYTES, TINY_INDEX_BYTES } from '../support/simulated-store.js'

const ERAS = Number(process.env.ERAS ?? byForm(1, 6))
const CALLS_PER_ERA = 400
const KEYS = ['a', 'b', 'c', 'd']
const OPTIONS = { shared: true, segmentSize: SEGMENT_BYTES, maxBytes: 2 * 2 ** 20, syncInterval: 3_600_000 }
const seed = seedFor(t)

const tablesOf = (store) => ({
  lists: store.table('lists', { encoding: 'json' }),
  tokens: store.table('tokens', { encoding: 'json' }),
  seats: store.table('seats', { encoding: 'json', indexes: { seat: { key: (seat) => seat, unique: true } } }),
})
const listsOf = (keys, values) => Object.fromEntries(keys.map((key, at) => [key, values[at] ?? []]))

/** Each kind of call fills in what it read, and names beforehand what it appends to. */
const CALLS = {
  async append({ lists }, call, random) {
    const key = random.pick(KEYS)
    Object.assign(call, { appends: [key], isSynced: random.chance(0.1) })
    const list = await lists.update(key, (old = []) => [...old, call.id], { sync: call.isSynced })
    call.reads[key] = list.slice(0, -1)
  },
  async transact({ store, lists }, call, random) {
    const [read, ...appends] = KEYS.toSorted(() => random.next() - 0.5).slice(0, 3)
    Object.assign(call, { appends, isTransaction: true })
    const pauses = random.chance(0.3)
    await store.transaction(async (tx) => {
      call.reads = listsOf([read, ...appends], await tx.table(lists).getMany([read, ...appends]))
      if (pauses) await nextTurn()
      for (const key of appends) await tx.table(lists).put(key, [...call.reads[key], call.id])
    })
  },
  async get({ lists }, call, random) {
    const key = random.pick(KEYS)
    call.reads = listsOf([key], [await lists.get(key)])
  },
  async getSync({ lists, callsUnderWay }, call, random) {
    const key = random.pick(KEYS)
    if (callsUnderWay === 1) call.reads = listsOf([key], [lists.getSync(key)])
  },
  async scan({ lists }, call) {
    call.reads = { ...listsOf(KEYS, []), ...Object.fromEntries(await lists.entries().toArray()) }
  },
  async snapshot({ store, lists }, call) {
    const snapshot = store.snapshot()
    for (const key of KEYS) {
      call.reads[key] = (await snapshot.table(lists).get(key)) ?? []
      await nextTurn()
    }
    snapshot.close()
  },
  // A put that reads nothing shows a second application only by being taken twice.
  offer: ({ tokens }, call) => tokens.put('token', call.id),
  async take({ tokens }, call) {
    await tokens.update('token', (old) => void (call.taken = old))
  },
  async sit({ seats }, call, random) {
    const isTaken = (error) => assert.match(error.message, /is unique/)
    const person = `person ${random.below(6)}`
    await (random.chance(0.2) ? seats.delete(person) : seats.put(person, random.below(6)).catch(isTaken))
  },
  fill: ({ store }, call, random) =>
    store.put(`filler ${random.below(20)}`, Buffer.alloc(random.below(30_000), call.id)),
}
const KINDS = [...Object.keys(CALLS), 'append', 'append', 'fill', 'fill']

async function stateOn(disk) {
  const store = await openStoreOn(disk, DIRECTORY, { ...OPTIONS, shared: false })
  const { lists, seats } = tablesOf(store)
  const seated = await seats.entries().toArray()
  assert.deepEqual(
    await seats.find('seat', { limit: Infinity }).toArray(),
    seated.toSorted((a, b) => a[1] - b[1]),
  )
  assert.equal(new Set(seated.map(([, seat]) => seat)).size, seated.length, 'a seat is taken twice')
  const state = listsOf(KEYS, await lists.getMany(KEYS))
  await lists.clear()
  await store.close()
  return state
}

/** From one power cut to the next. */
async function liveEra(disk, random, counts) {
  const machine = new SimulatedMachine(disk, random)
  const [history, processes, lives] = [[], new Set(), []]
  const indexBytes = random.pick([undefined, TINY_INDEX_BYTES])
  let [clock, failure] = [0]

  async function makeCall(process, handles) {
    const call = { id: ++counts.calls, process: process.name, start: ++clock, reads: {}, appends: [] }
    history.push(call)
    handles.callsUnderWay++
    try {
      await CALLS[random.pick(KINDS)](handles, call, random)
      if (!process.isDead) call.end = ++clock
    } catch (error) {
      if (!process.isDead) failure ??= error
    }
    handles.callsUnderWay--
  }

  async function live(process) {
    let store
    try {
      store = await openStoreOn(process.wiring.disk, DIRECTORY, { ...OPTIONS, indexBytes }, process.wiring)
      const handles = { store, ...tablesOf(store), callsUnderWay: 0 }
      process.session = sessionOf(store)
      while (!process.isDead && !process.isLeaving) {
        await Promise.all(Array.from({ length: random.pick([1, 1, 2, 5]) }, () => makeCall(process, handles)))
      }
      await store.close()
    } catch (error) {
      if (!process.isDead) failure ??= error
      await store?.close().catch(() => {})
    }
  }

  for (let nextMishap = 60; history.length < CALLS_PER_ERA && !failure; await nextTurn()) {
    for (const process of processes) if (process.isDead || process.isLeaving) processes.delete(process)
    while (processes.size < 3) {
      const process = Object.assign(machine.spawn(), { name: lives.length })
      processes.add(process)
      lives.push([process, live(process)])
    }
    if (history.length < nextMishap) continue
    nextMishap = history.length + 10 + random.below(60)
    const owner = [...processes].find(({ session }) => session?.session)
    const victim = (random.chance(0.7) && owner) || random.pick([...processes])
    if (victim === owner) counts.handovers++
    if (random.chance(0.25)) victim.isLeaving = true
    else victim.kill(random.below(12))
    // The next owner may die as it recovers.
    if (random.chance(0.2)) random.pick([...processes]).kill(random.below(300))
  }
  for (const [process] of lives) process.kill()
  const [asItWas, afterCut] = [disk.afterKill(), disk.afterPowerCut()]
  if (failure) throw failure
  await Promise.all(lives.map(([, life]) => life))

  const lists = await stateOn(asItWas)
  checkStartOfOrder(checkOneOrder(history, lists), lists, await stateOn(afterCut))
  const taken = history.filter(({ end, taken }) => end && taken).map(({ taken }) => taken)
  assert.equal(new Set(taken).size, taken.length, 'a put was applied twice')
  return afterCut
}

t.test('histories with handovers and power cuts fit one order', { timeout: 0 }, async (t) => {
  const random = seeded(seed)
  const counts = { calls: 0, handovers: 0 }
  let disk = new SimulatedDisk(seed)
  for (let era = 0; era < ERAS; era++) disk = await liveEra(disk, random, counts)
  t.ok(counts.handovers > 0, `${counts.calls} calls, ${counts.handovers} handovers, ${ERAS} power cuts`, longOnly)
  t.ok(counts.calls > 0)
})

t.test('the check refuses a stale read, a write made twice, and a cut that keeps only the later of two', async (t) => {
  const write = (id, key, start) => ({ id, process: id, start, end: start + 1, reads: {}, appends: [key] })
  const [first, second] = [write(1, 'a', 1), write(2, 'b', 3)]
  const staleRead = { id: 3, process: 3, start: 5, end: 6, reads: { a: [] }, appends: [] }
  const lists = { a: [1], b: [2] }
  t.throws(() => checkOneOrder([first, second, staleRead], lists), /no order fits/)
  t.throws(() => checkOneOrder([first], { a: [1, 1] }), /2 times/)
  t.throws(() => checkStartOfOrder(checkOneOrder([first, second], lists), lists, { a: [], b: [2] }), /call 1 is lost/)
})
