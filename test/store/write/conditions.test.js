import t from 'tap'
import { Span } from '#src/keys/span.js'
import { Batch } from '#src/store/write/batch.js'
import { RecordingReader } from '#src/store/write/conditions.js'
import { Overlay, OverlayReader } from '#src/store/write/overlay.js'
import { MapReader } from '../../support/map-reader.js'

const READS = {
  'a key': (reader) => reader.get('t', 'd'),
  'an absent key': (reader) => reader.get('t', 'c'),
  'a range': (reader) => reader.scan('t', new Span('c', 'g').toKeyRange(), Infinity),
  'the first key': (reader) => reader.scan('t', {}, 1),
  'the last key': (reader) => reader.scan('t', { reverse: true }, 1),
}

/** Each with the reads that it breaks. */
const WRITES = {
  'an overwrite': [(batch) => batch.put('t', 'd', 'value'), ['a key', 'a range']],
  'a delete': [(batch) => batch.delete('t', 'b'), ['the first key']],
  'a new key': [(batch) => batch.put('t', 'c', 'new'), ['an absent key', 'a range', 'the first key']],
  'a new last key': [(batch) => batch.put('t', 'z', 'new'), ['the last key']],
  'one key for another': [(batch) => [batch.delete('t', 'f'), batch.put('t', 'e', 'new')], ['a range']],
  'a write to another table': [(batch) => batch.put('other', 'd', 'new'), []],
}

function filled() {
  const state = new MapReader()
  for (const key of 'bdfh') state.put('t', key)
  return state
}

function conditionsOf(state, read) {
  const recorder = new RecordingReader(state)
  read(recorder)
  return recorder.conditions
}

for (const [name, [write, broken]] of Object.entries(WRITES)) {
  t.test(`${name} breaks ${broken.join(', ') || 'nothing'}`, async (t) => {
    const [state, batch] = [filled(), new Batch()]
    const all = Object.entries(READS).map(([what, read]) => [what, conditionsOf(state, read)])
    const those = (test) => all.filter(([, conditions]) => test(conditions)).map(([what]) => what)
    t.same(
      those((conditions) => !conditions.holdIn(state)),
      [],
    )
    write(batch)
    const overlay = new Overlay()
    for (const change of batch.changes) overlay.add(change)
    t.same(
      those((conditions) => !conditions.holdIn(new OverlayReader(overlay, state, () => 0))),
      broken,
      'while it is queued',
    )
    for (const change of batch.changes) state.apply(change)
    t.same(
      those((conditions) => !conditions.holdIn(state)),
      broken,
      'and once it is committed',
    )
  })
}

t.test('a table that was missing, and a value that was not committed, are conditions too', async (t) => {
  const state = filled()
  const missing = conditionsOf(state, (reader) => reader.hasTable('new'))
  t.ok(missing.holdIn(state))
  state.put('new', 'key')
  t.notOk(missing.holdIn(state))

  const overlay = new Overlay()
  overlay.add(new Batch().put('t', 'd', 'queued'))
  const queued = new OverlayReader(overlay, state, () => 0)
  for (const what of ['a key', 'a range']) t.notOk(conditionsOf(queued, READS[what]).holdIn(queued), what)
})
