// What every bucket must do. `connect` gives a new client of one bucket, which starts empty.
import { valueFor } from './archives.js'

export async function tryBucket(t, connect) {
  const [bucket, body] = [connect(), valueFor('body', 0, 600_000)]
  t.same([await bucket.list(''), await bucket.get('a/b'), await bucket.delete('a/b')], [[], undefined, undefined])
  const names = ['a/1', 'a/2', 'a/3/deep', 'ab', 'b/1']
  for (const name of names.toReversed()) await bucket.put(name, Buffer.alloc(0))
  await bucket.put('a/1', body)
  t.ok(body.equals(await bucket.get('a/1')), 'a put replaces')
  t.same(await bucket.get('a/1', { start: 70_000, end: 70_010 }), body.subarray(70_000, 70_010))
  await t.rejects(bucket.get('a/1', { start: 700_000, end: 700_010 }), { code: 'SEGSTORE_CORRUPT' })
  t.same(await bucket.get('a/2'), Buffer.alloc(0))
  t.same(await bucket.list(''), names)
  t.same(await bucket.list('a'), names.slice(0, 4))
  t.same(await bucket.list('a/', 'a/1'), ['a/2', 'a/3/deep'])
  await bucket.delete('a/1')
  t.equal(await bucket.get('a/1'), undefined)

  t.same([await bucket.create('a/1', body), await bucket.create('a/1', body)], [true, true], 'a create may be repeated')
  t.equal(await connect().create('a/1', Buffer.from('other')), false)
  t.ok(body.equals(await bucket.get('a/1')))
  const rivals = [...'abcdef'].map((text) => Buffer.from(text))
  const outcomes = await Promise.all(rivals.map((rival) => connect().create('log/1', rival)))
  t.same(
    rivals.filter((_, at) => outcomes[at]),
    [await bucket.get('log/1')],
    'one of several creates wins',
  )
}
