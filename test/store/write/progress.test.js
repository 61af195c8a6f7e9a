import t from 'tap'
import { Order } from '#src/keys/front/order.js'
import { Chores } from '#src/store/tables/chores.js'
import { Batch } from '#src/store/write/batch.js'
import { Writer } from '#src/store/write/writer.js'
import { numbered, putAll, simulated } from '../../api/stores.js'
import { engineOf } from '../../support/indexes.js'

const STOPPED = { code: 'SEGSTORE_BUSY', message: /same step 1000 times/ }

t.test('a write whose steps lead nowhere fails, and the calls behind it go on', async (t) => {
  const warnings = t.capture(process, 'emitWarning')
  const { store } = await simulated(t)
  const again = (writer) => writer.retryAfter(again)
  const steps = [() => {}, again, (writer) => void (writer.delete('', 'flag') || writer.put('', 'flag', ''))]
  for (const step of steps) {
    const stuck = engineOf(store).write((writer) => writer.retryAfter(step))
    await Promise.all([t.rejects(stuck, STOPPED), store.put('behind', 'x')])
  }
  t.equal(warnings().length, steps.length)
})

t.test('steps that only read may be any number, if they say how far they have come', async (t) => {
  const { store } = await simulated(t)
  let done = 0
  t.equal(await engineOf(store).write((writer) => (done < 3000 ? writer.retryAfter(() => ++done) : done)), 3000)
})

t.test('steps go on for as long as the index takes to sort new keys', async (t) => {
  const { store } = await simulated(t)
  const users = store.table('users', { encoding: 'json' })
  await putAll(users, numbered(400), (_, id) => ({ id }))
  // As with millions of new keys, under a large `indexBytes`.
  const { sortSome } = Order.prototype
  t.teardown(() => (Order.prototype.sortSome = sortSome))
  let stepsLeft = 12_000
  Order.prototype.sortSome = function () {
    return (this.unsortedCount < 400 || --stepsLeft < 0) && sortSome.call(this)
  }
  await users.clear({ limit: 300 })
  t.ok(stepsLeft < 0)
  t.equal(await users.count(), 100)
})

t.test('a chore that is never done stops', async (t) => {
  const { store } = await simulated(t)
  const warnings = []
  const newWriter = () => new Writer(new Batch(), engineOf(store), Date.now, true, (text) => warnings.push(text))
  const chores = new Chores({ hasTable: () => true }, async (step) => step(newWriter()))
  chores.start()
  await t.rejects(chores.finish(), STOPPED)
  await chores.stop(true)
  t.match(warnings[0], STOPPED.message)
})
