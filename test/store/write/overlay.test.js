import assert from 'node:assert/strict'
import t from 'tap'
import { Span } from '#src/keys/span.js'
import { Batch } from '#src/store/write/batch.js'
import { Overlay, OverlayReader } from '#src/store/write/overlay.js'
import { numbered } from '../../api/stores.js'
import { MapReader } from '../../support/map-reader.js'
import { seeded, seedFor } from '../../support/random.js'

// One name starts another, and keys end in the lowest and the highest byte.
const TABLES = ['', 'a', 'ab']
const KEYS = ['', '\0', 'a', 'a\0', 'a\xff', 'b', 'b\0', 'c', 'd', '\xff', '\xff\xff']
const bytes = (key) => Buffer.from(key, 'latin1')
const rowsOf = (reader, table, span, limit) =>
  reader.scan(table, span.toKeyRange(), limit).map((row) => [row.key.toString('latin1'), String(reader.read(row))])

t.test('an overlay, and each clone of it, reads as if its changes had been applied', async (t) => {
  const random = seeded(seedFor(t))
  const span = (reverse) => new Span(random.pick(KEYS), random.pick([undefined, ...KEYS]), reverse)
  let rowsCompared = 0
  for (let run = 0; run < 100; run++) {
    const [base, batch, overlay] = [new MapReader(), new Batch(), new Overlay()]
    const rows = TABLES.slice(0, 2).flatMap((table) => KEYS.filter(() => random.chance(0.7)).map((key) => [table, key]))
    for (const row of rows) base.put(...row)
    const states = []
    for (let step = 0; step < 20; step++) {
      const [table, key, count] = [random.pick(TABLES), bytes(random.pick(KEYS)), batch.changes.length]
      if (random.chance(0.4)) batch.put(table, key, `${step}`)
      else if (random.chance(0.7)) batch.delete(table, key)
      else if (random.chance(0.8)) batch.clear(table, random.chance(0.8) ? span(false) : undefined)
      else batch.drop(table)
      for (const change of batch.changes.slice(count)) overlay.add(change)
      const model = new MapReader()
      for (const row of rows) model.put(...row)
      for (const change of batch.changes) model.apply(change)
      states.push([overlay.clone(), model])

      for (const [state, expected] of [[overlay, model], random.pick(states)]) {
        const reader = new OverlayReader(state, base, () => 0)
        const query = [table, span(random.chance(0.5)), random.pick([1, 2, Infinity])]
        assert.deepEqual(rowsOf(reader, ...query), rowsOf(expected, ...query))
        for (const each of KEYS) assert.deepEqual(reader.get(table, bytes(each)), expected.get(table, bytes(each)))
        assert.deepEqual(reader.tableNames().sort(), expected.tableNames().sort())
        rowsCompared += rowsOf(expected, ...query).length
      }
    }
  }
  t.ok(rowsCompared > 1000)
})

t.test('a put that has expired hides the value beneath it', async (t) => {
  const [base, overlay] = [new MapReader(), new Overlay()]
  base.put('', 'key')
  overlay.add(new Batch().put('', 'key', 'brief', { expiresAtMs: 10 }))
  const at = (nowMs) => new OverlayReader(overlay, base, () => nowMs)
  t.same(rowsOf(at(9), '', new Span(), 5), [['key', 'brief']])
  t.same([at(10).get('', 'key'), rowsOf(at(10), '', new Span(), 5)], [undefined, []])
})

t.test('scans pass over the keys that it has deleted only once', async (t) => {
  const [base, batch, overlay] = [new MapReader(), new Batch(), new Overlay()]
  for (const key of numbered(200)) base.put('', key)
  const reader = new OverlayReader(overlay, base, () => 0)
  for (let count = 0; count < 200; count++) overlay.add(batch.delete('', reader.scan('', {}, 1)[0].key))
  t.ok(base.rowsGiven <= 400, `${base.rowsGiven} rows`)
})
