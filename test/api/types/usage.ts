// What a TypeScript user writes, compiled by types.test.js against the declarations that the package ships.
import type { AbstractLevel } from 'abstract-level'
import Keyv from 'keyv'
import { open, type Operation, SegstoreError, type Store, type Table, type TableReader, type Tuple } from 'segstore'
import { KeyvSegstore } from 'segstore/keyv'
import { SegstoreLevel } from 'segstore/level'

interface User {
  email: string
  age: number
  tags: string[]
}

type IsSame<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false
/** `is<T>()(value)` compiles only if the type of `value` is exactly T. */
declare function is<Expected>(): <Actual>(
  value: Actual,
  ...mismatch: IsSame<Actual, Expected> extends true ? [] : [never]
) => void

await using store = await open('data', { shards: 2, policy: 'greedy' })
is<Store>()(store)
is<Buffer | undefined>()(await store.get('k'))
is<(Buffer | undefined)[]>()(await store.getMany(['k', Uint8Array.of(1)]))
is<Buffer>()(await store.update('k', (old) => `${old?.length}`))
is<Buffer | undefined>()(await store.update('k', (old) => old))
await store.put(Uint8Array.of(1), 'text', { ttl: 1, sync: true })
// @ts-expect-error a misspelt option
await open('data', { shard: 2 })
// @ts-expect-error a number as a key
await store.get(1)
// @ts-expect-error an object in a table of buffers
await store.put('k', {})
// @ts-expect-error Level's name for a delete
await store.batch([{ type: 'del', key: 'k' }])

is<Table<Buffer, string>>()(store.table('blobs'))
is<Table<string, string, 'length'>>()(
  store.table('notes', { encoding: 'utf8', indexes: { length: (note) => note.length } }),
)
is<Table<Buffer, Buffer>>()(store.table('blobs', { keyEncoding: 'buffer', compression: true }))
is<Table<unknown, string>>()(store.table('anything', { encoding: 'json' }))
is<Table<User, Buffer>>()(store.table<User>('users', { encoding: 'json', keyEncoding: 'buffer' }))
is<Table<string, string>>()(store.table<string>('notes', { encoding: 'utf8' }))
is<Table<User, string>>()(store.table<User>('users'))
is<Table<User, [number], 'email'>>()(store.table<User, [number], 'email'>('users'))
// @ts-expect-error text cannot hold a User
store.table<User>('users', { encoding: 'utf8' })

const people = store.table('people', {
  encoding: 'json',
  indexes: { email: (user: User) => user.email, age: { fields: ['age'] } },
})
is<Table<User, string, 'email' | 'age'>>()(people)
is<[string, User] | undefined>()(await people.findOne('age', 36))
export const anyIndexes: Table<User> = people
await store.batch([{ type: 'put', table: people, key: 'ada', value: { email: '', age: 36, tags: [] } }])
// @ts-expect-error not a User
await store.batch([{ type: 'put', table: people, key: 'ada', value: 42 }])
// @ts-expect-error no such index
people.find('emial', 'a')
// @ts-expect-error no such index, in a transaction
await store.transaction((tx) => tx.table(people).findOne('emial', 'a'))
// @ts-expect-error no such index, in a snapshot
store.snapshot().table(people).find('emial', 'a')
// @ts-expect-error a range in findOne
await people.findOne('age', { gt: 36 })
// @ts-expect-error a declared index that the type does not name
store.table<User, string, 'email'>('users', { encoding: 'json', indexes: { emial: { fields: ['email'] } } })

const users = store.table<User>('users', {
  encoding: 'json',
  indexes: { email: { key: (user) => user.email, unique: true }, tags: (user) => user.tags },
})
is<User | undefined>()(users.getSync('ada'))
is<[string, User][]>()(await users.find('email', { prefix: 'a', limit: 1 }).toArray())
for await (const key of users.keys({ gte: 'a' })) is<string>()(key)
await store.batch([{ type: 'put', table: users, key: 'ada', value: { email: '', age: 36, tags: [] } }])
// @ts-expect-error not a User
await users.put('ada', { age: 36 })
// @ts-expect-error an async function in update
await users.update('ada', async (user) => user)
// @ts-expect-error an object as an index key
store.table<User>('users', { encoding: 'json', indexes: { whole: (user) => user } })

type OrderKey = [customer: string, number: number]
interface Order {
  state: 'open' | 'paid'
}
const orders = store.table<Order, OrderKey>('orders', { encoding: 'structured', keyEncoding: 'tuple' })
is<Table<Order, Tuple>>()(store.table<Order>('orders', { encoding: 'json', keyEncoding: 'tuple' }))
is<Table<Buffer, Tuple>>()(store.table('blobs', { keyEncoding: 'tuple' }))
is<Table<string, OrderKey>>()(store.table<string, OrderKey>('notes', { encoding: 'utf8', keyEncoding: 'tuple' }))
is<Table<URL, string>>()(
  store.table('links', {
    encoding: { name: 'url', encode: (url: URL) => url.href, decode: (bytes) => new URL(String(bytes)) },
  }),
)
is<Order | undefined>()(await orders.get(['ada', 1] as const))
is<Order>()(await orders.update(['ada', 1], () => ({ state: 'paid' })))
is<OrderKey[]>()(await orders.keys({ prefix: ['ada'], lt: ['ada', 9], after: orders.keys().cursor }).toArray())
is<number>()(await orders.count({ gte: ['ada'] }))
is<number | undefined>()(await orders.expiresAt(['ada', 1]))
await store.transaction((tx) => tx.table(orders).clear({ prefix: ['ada'] }))
await users.batch([
  { type: 'put', table: orders, key: ['ada', 1], value: { state: 'open' } },
  { type: 'delete', table: orders, key: ['ada', 2] },
  { type: 'put', table: 'by name', key: ['ada'], value: 1 },
  { type: 'put', table: store, key: 'k', value: 'text' },
  { type: 'put', key: 'ada', value: { email: '', age: 36, tags: [] } },
])
declare const operations: Operation<Order, OrderKey>[]
await orders.batch(operations)
await orders.batch([...operations, { type: 'delete', table: users, key: 'ada' }])
await store.batch(['a', 'b'].map((key) => ({ type: 'put', key, value: key })))
await store.batch(['a', 'b'].map((key) => ({ type: 'delete', table: users, key })))
export const applyAll = <V>(table: Table<V>, all: Operation<V>[]): Promise<void> => table.batch(all)
// @ts-expect-error not an Order
await store.batch([{ type: 'put', table: orders, key: ['ada', 1], value: 42 }])
// @ts-expect-error not an Order, in the batch's own table
await orders.batch([{ type: 'put', key: ['ada', 1], value: 42 }])
// @ts-expect-error a string as a tuple
await store.batch([{ type: 'delete', table: orders, key: 'ada' }])
// @ts-expect-error half of a key
await orders.get(['ada'])
// @ts-expect-error the parts in another order
orders.keys({ prefix: [1] })
// @ts-expect-error a tuple as a string
await users.get(['ada'])

using snapshot = store.snapshot()
is<TableReader<User, string>>()(snapshot.table(users))
// @ts-expect-error a write to a snapshot
void snapshot.table(users).put

is<number | undefined>()(await store.transaction(async (tx) => (await tx.table(users).get('ada'))?.age))
await store.transaction((tx) => is<Table<User, string>>()(tx.table<User>('users')))

declare const error: unknown
if (error instanceof SegstoreError) is<string | undefined>()(error.duplicate?.index)
// @ts-expect-error no such code
void (error instanceof SegstoreError && error.code === 'SEGSTORE_NOPE')

const level = new SegstoreLevel<string, User>('level', { valueEncoding: 'json', shards: 2 })
is<User | undefined>()(await level.get('ada'))
await level.put('ada', { email: '', age: 36, tags: [] }, { sync: true })
await level.batch([{ type: 'del', key: 'ada' }], { sync: true })
is<number>()(await level.approximateSize('a', 'z'))
export const asAnyLevel: AbstractLevel<string | Buffer | Uint8Array, string, User> = level

const cache = new Keyv<User>({ store: new KeyvSegstore('cache', { maxBytes: 2 ** 26, evict: true }) })
is<User | undefined>()(await cache.get('ada'))
