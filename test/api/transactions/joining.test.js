import { execFileSync } from 'node:child_process'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { files, nodeFs } from '../../../dist/src/files/index.js'
import { deferred, keysOf, numbered, refuses, simulated } from '../stores.js'

async function withAccounts(t) {
  const { store } = await simulated(t)
  const accounts = store.table('accounts', { encoding: 'json', indexes: { amount: (amount) => amount } })
  await accounts.put('ada', 100)
  return { store, accounts }
}

t.test('a failed write that the body never saw fails the transaction', async (t) => {
  const { store, accounts } = await withAccounts(t)
  const slips = [
    (table) => table.put('bob', NaN),
    (table) => table.update('bob', (amount) => amount + 30),
    (table) => table.delete(7),
    (table) => table.batch([{ type: 'set' }]),
    (table) => table.clear({ limit: -1 }),
    (table) => table.put('bob', NaN).then(() => {}),
    (table) => table.put('bob', NaN).finally(() => {}),
    (table) => (async () => await table.put('bob', NaN))().catch(() => {}),
    () => store.dropTable('accounts'),
    () => store.transaction(() => {}),
    () => store.close(),
  ]
  for (const slip of slips) {
    for (const tableOf of [(tx) => tx.table(accounts), () => accounts]) {
      const body = (tx) => void [tableOf(tx).put('ada', 70), slip(tableOf(tx))]
      await refuses(() => store.transaction(body), 'INVALID')
      await refuses(() => store.transaction(async (tx) => body(tx)), 'INVALID')
    }
  }
  await refuses(() => store.transaction(() => (accounts.put('ada', NaN), sleep(2))), 'INVALID')
  t.strictSame(await accounts.entries().toArray(), [['ada', 100]])
})

t.test('a failure that the body catches does not', async (t) => {
  const { store, accounts } = await withAccounts(t)
  await store.transaction(async () => {
    const early = accounts.put('bob', NaN).then(() => {})
    await nextTurn()
    await refuses(() => early, 'INVALID')
    await Promise.allSettled([accounts.put('bob', NaN)])
    accounts.put('bob', NaN).catch(() => accounts.put('bob', 0))
  })
  t.equal(await accounts.get('bob'), 0)
})

t.test('calls on the store join the body that makes them, awaited or not', async (t) => {
  const { store, accounts } = await withAccounts(t)
  const read = async () => await accounts.get('ada')
  const add = async () => accounts.put('ada', (await read()) + 1)
  const bodies = [
    add,
    () => void add(),
    async () => void add().then(add),
    () => void accounts.put('ada', accounts.getSync('ada') + 1),
    () => void accounts.values().toArray().then(add),
    () => sleep(1).then(add),
  ]
  await Promise.all(numbered(5).flatMap(() => bodies.map((body) => store.transaction(body))))
  t.equal(await accounts.get('ada'), 135)

  const undone = store.transaction(async () => {
    await accounts.clear()
    await store.batch([{ type: 'put', table: accounts, key: 'bob', value: 1 }])
    t.strictSame([await keysOf(accounts.find('amount', 1)), await accounts.has('ada')], [['bob'], false])
    throw new Error('mine')
  })
  await t.rejects(undone, /mine/)
  t.strictSame(await accounts.keys().toArray(), ['ada'])
})

t.test('what cannot join is refused by name', async (t) => {
  const { store } = await simulated(t)
  await store.transaction(async () => {
    for (const call of ['transaction', 'snapshot', 'tables', 'dropTable', 'sync', 'split', 'close']) {
      await refuses(() => store[call](), 'INVALID', new RegExp(`^${call} cannot be used inside a transaction`))
    }
    await refuses(() => files(store).writeFile('/a', 'text'), 'INVALID', /files API/)
    await refuses(() => files(store).readFile('/a'), 'INVALID', /files API/)
    await refuses(() => nodeFs(store).statSync('/'), 'INVALID', /files API/)
  })
  t.strictSame(await files(store).readdir('/'), [])
})

t.test('a call after the body has ended is an ordinary one, unless it would write what was undone', async (t) => {
  const { store } = await simulated(t)
  const ended = deferred()
  const late = {}
  const leave = (key) => (late[key] = ended.promise.then(() => store.put(key, 'v')))
  await store.transaction(() => void leave('kept'))
  await t.rejects(store.transaction(() => Promise.all([leave('half'), Promise.reject(new Error('mine'))])))
  ended.resolve()
  await Promise.all([late.kept, refuses(() => late.half, 'CLOSED', /undone/)])
  t.strictSame(await store.keys().toArray(), ['kept'])
})

t.test('another store has its own transactions', async (t) => {
  const [{ store }, { store: other }] = [await simulated(t), await simulated(t)]
  const undone = store.transaction(async () => {
    await other.put('plain', 'v')
    await other.transaction(() => Promise.all([other.put('inner', 'v'), store.put('outer', 'v')]))
    throw new Error('mine')
  })
  await t.rejects(undone, /mine/)
  t.strictSame([await store.keys().toArray(), await other.keys().toArray()], [[], ['inner', 'plain']])
})

t.test('the function of update may only read synchronously, and that of an index not at all', async (t) => {
  const { store, accounts } = await withAccounts(t)
  accounts.put('rate', 2)
  t.equal(await accounts.update('ada', (amount) => amount * accounts.getSync('rate')), 200)
  for (const call of ['put', 'delete', 'get', 'keys', 'transaction', 'close']) {
    const update = () => accounts.update('ada', () => (store[call]('k', 'v'), 0))
    const message = new RegExp(`^${call} cannot be used inside the function of update`)
    await refuses(update, 'INVALID', message)
    await refuses(() => store.transaction(update), 'INVALID', message)
  }
  const indexed = store.table('indexed', { indexes: { other: () => accounts.getSync('ada') } })
  await refuses(() => indexed.put('k', 'v'), 'INVALID', /getSync cannot be used inside the function of an index/)
  t.strictSame([await accounts.get('ada'), await store.has('k')], [200, false])
})

t.test('promises are followed only while transactions run', async (t) => {
  // With promise hooks on, code that follows an await has an async id.
  const program = `
    import { executionAsyncId } from 'node:async_hooks'
    import { setTimeout as sleep } from 'node:timers/promises'
    import { open } from ${JSON.stringify(import.meta.resolve('../../../dist/src/index.js'))}
    const isHooked = async () => (await sleep(1), executionAsyncId() !== 0)
    const store = await open(${JSON.stringify(t.testdir())})
    await store.put('k', 'v')
    console.log(await isHooked())
    await store.transaction(() => store.put('k', 'w'))
    for (let tries = 0; tries < 500 && (await isHooked()); ) tries++
    console.log(await isHooked())
    await store.close()`
  t.equal(String(execFileSync(process.execPath, ['--input-type=module', '-e', program])), 'false\nfalse\n')
})
