// The data of a small shop: users, orders, paging, a cache and a migration.
// Run: node shop.js DIR, and then look at it with: npx segstore tables DIR
import { open } from 'segstore'

const PAGE_ORDERS = 2

const store = await open(process.argv[2] ?? 'shop')
const users = store.table('users', { encoding: 'json', indexes: { email: { fields: ['email'], unique: true } } })
// Keys are [user, number]. 'structured' keeps the Date and the BigInt.
const orders = store.table('orders', {
  encoding: 'structured',
  keyEncoding: 'tuple',
  indexes: { recent: { fields: ['user', 'placed'] } },
})
// A cache: only this table ever loses keys to make room.
const totals = store.table('totals', { encoding: 'structured', ttl: 60_000, evict: true, maxBytes: 2 ** 20 })
const meta = store.table('meta', { encoding: 'json' })

async function signUp(id, user) {
  try {
    await store.transaction(async () => {
      if (!(await users.has(id))) await users.put(id, user)
    })
  } catch (error) {
    if (error.duplicate?.index !== 'email') throw error
    console.log(`${user.email} belongs to ${error.duplicate.key}`)
  }
}

// The number, the order and the removal of the cached total are one commit.
function placeOrder(user, cents, placed) {
  return store.transaction(async () => {
    const number = await meta.update('last order', (last = 0) => last + 1)
    await orders.put([user, number], { user, cents, placed })
    await totals.delete(user)
  })
}

// `next` is a string, which a client can send back for the following page.
async function recentOrders(user, after) {
  const page = orders.find('recent', { prefix: [user], reverse: true, limit: PAGE_ORDERS, after })
  const entries = await page.toArray()
  return { numbers: entries.map(([[, number]]) => number), next: entries.length === PAGE_ORDERS && page.cursor }
}

// In a transaction, so that an order placed meanwhile cannot leave a stale total in the cache.
function totalCents(user) {
  return store.transaction(async () => {
    let cents = await totals.get(user)
    if (cents !== undefined) return cents
    cents = 0n
    for await (const order of orders.values({ prefix: [user] })) cents += order.cents
    await totals.put(user, cents)
    return cents
  })
}

// Other writers wait, so it runs once, and happens whole or not at all.
function splitNames() {
  const migrate = async () => {
    if ((await meta.get('schema')) === 2) return
    for await (const [id, { name, ...user }] of users.entries()) {
      const [first, last] = name.split(' ')
      await users.put(id, { ...user, first, last })
    }
    await meta.put('schema', 2)
  }
  return store.transaction(migrate, { exclusive: true })
}

await signUp('ada', { name: 'Ada Lovelace', email: 'ada@example.com' })
await signUp('eve', { name: 'Eve Dropper', email: 'ada@example.com' })
for (const day of [1, 2, 3]) await placeOrder('ada', 1250n, new Date(Date.UTC(2030, 0, day)))

let after
do {
  const { numbers, next } = await recentOrders('ada', after)
  console.log(`orders ${numbers.join(', ')}`)
  after = next
} while (after)
console.log(`${await totalCents('ada')} cents in all`)

await splitNames()
const [id, { last }] = await users.findOne('email', 'ada@example.com')
console.log(`${id} is ${last}`)
await store.close()
