import t from 'tap'
import { KeyIndex } from '#src/keys/key-index.js'
import { KeyOrder } from '#src/keys/key-order.js'
import { Key } from '#src/keys/key.js'
import { NO_REF } from '#src/keys/records.js'
import { seeded, seedFor } from '../support/random.js'

const random = seeded(seedFor(t))
const key = new Key([random.below(2 ** 31), random.below(2 ** 31)])
/** Few distinct bytes, so that keys share prefixes and differ only in length or in trailing zeros. */
const someKey = () => Buffer.from(Array.from({ length: random.below(12) }, () => random.pick([0, 1, 255])))
const keyed = (table, bytes) => key.setBytes(table, bytes, 0, bytes.length)

t.test('the index equals a Map through splits and removals', async (t) => {
  const index = new KeyIndex(64)
  const model = new Map()
  let mismatches = 0
  for (let step = 0; step < 60_000; step++) {
    const [table, bytes] = [random.below(2), someKey()]
    const name = `${table}:${bytes.toString('hex')}`
    const ref = index.find(keyed(table, bytes))
    if (ref !== (model.get(name) ?? NO_REF)) mismatches++
    if (ref === NO_REF) model.set(name, index.add(key))
    else if (random.chance(0.5) && model.delete(name)) index.remove(ref, key.hash)
  }
  t.equal(mismatches, 0)
  t.equal(index.size, model.size)
  const walked = new Set()
  for (let ref = index.records.next(NO_REF); ref !== NO_REF; ref = index.records.next(ref)) walked.add(ref)
  t.same([...walked].sort(), [...model.values()].sort())
})

t.test('a string and its UTF-8 bytes are one key', async (t) => {
  const index = new KeyIndex()
  for (const text of ['', 'plain', 'naïve ☃', 'x'.repeat(100)]) {
    key.set(0, text)
    t.equal(index.add(key), index.find(keyed(0, Buffer.from(text))))
  }
})

t.test('the order equals a sorted list, built at once or key by key', async (t) => {
  const index = new KeyIndex()
  const byRef = new Map()
  const addSome = (count) =>
    Array.from({ length: count }, someKey).flatMap((bytes) => {
      if (index.find(keyed(0, bytes)) !== NO_REF) return []
      const ref = index.add(key)
      byRef.set(ref, bytes)
      return ref
    })
  const order = new KeyOrder(index.records, Int32Array.from(addSome(4000)))
  for (const ref of addSome(4000)) order.insert(ref)
  for (const ref of [...byRef.keys()]) if (random.chance(0.6) && byRef.delete(ref)) order.remove(ref)

  const sorted = [...byRef].sort(([, a], [, b]) => a.compare(b))
  for (let step = 0; step < 40; step++) {
    const [bound, exclusive, reverse] = [step === 0 ? undefined : someKey(), random.chance(0.5), random.chance(0.5)]
    const isWithin = ([, bytes]) => !bound || (reverse ? -1 : 1) * bytes.compare(bound) >= (exclusive ? 1 : 0)
    const expected = sorted.filter(isWithin).map(([ref]) => ref)
    const visited = []
    order.walk(bound, exclusive, reverse, (ref) => visited.push(ref) > 0)
    t.equal(visited.join(), (reverse ? expected.reverse() : expected).join())
  }
})
