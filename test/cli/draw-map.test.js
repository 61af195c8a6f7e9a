import assert from 'node:assert'
import { stripVTControlCharacters } from 'node:util'
import t from 'tap'
import { drawMap, fitMap, SHADINGS } from '#src/cli/draw-map.js'
import { byForm } from '../support/form.js'
import { seeded, seedFor } from '../support/random.js'
import { usageTable } from '../support/usage-tables.js'

const MiB = 2 ** 20
const random = seeded(seedFor(t))
const draw = (segments, shading, area = { columns: 80, rows: 24 }) =>
  drawMap(fitMap(segments, MiB, area), MiB, shading, area.columns).map(stripVTControlCharacters)

t.test('the map fits the screen and leaves no slot out', async (t) => {
  const stores = [
    [10, 1],
    [1400, 1],
    [5000, 19],
    [5000, 256],
    [100_000, 4],
  ]
  for (const [count, shards] of byForm(stores.slice(0, -1), stores)) {
    const segments = usageTable(random, count, { shards })
    for (const [at, shading] of SHADINGS.entries()) {
      const area = [
        { columns: 80, rows: 24 },
        { columns: 44, rows: 10 },
        { columns: 200, rows: 60 },
      ][at]
      const lines = draw(segments, shading, area)
      assert(lines.length <= area.rows, `${lines.length} lines in ${area.rows}`)
      assert(
        lines.every((line) => line.length <= area.columns),
        lines.join('\n'),
      )
    }
    const cells = fitMap(segments, MiB, { columns: 80, rows: 24 }).bands.flatMap((band) => band.cells)
    t.equal(
      cells.reduce((sum, { slots }) => sum + slots, 0),
      count,
    )
  }
})

t.test('without colour, the characters tell it all', async (t) => {
  const row = (changes, slot) => ({
    id: slot + 1,
    shard: 0,
    slot,
    state: 'dirty',
    liveBytes: 0,
    age: 0,
    stream: 0,
    ...changes,
  })
  const segments = [
    {},
    { liveBytes: 1, age: 25, stream: 1 },
    { liveBytes: MiB / 2, age: 50, stream: 5 },
    { liveBytes: MiB, age: 100, stream: 2 },
    ...['clean', 'active', 'damaged', 'retired'].map((state) => ({ state })),
    { state: 'archived', slot: -1, liveBytes: MiB },
  ].map(row)
  t.same(draw(segments, 'live').slice(0, 2), ['  shard 0 _▁▅█·+X#', '  archive █'])
  t.equal(draw(segments, 'age')[0], '  shard 0 ▁▆▇█·+X#')
  t.equal(draw(segments, 'stream')[0], '  shard 0 0152·+X#')
})

t.test('one damaged segment shows among many', async (t) => {
  const segments = usageTable(random, 20_000)
  segments[12_345].state = 'damaged'
  t.equal(draw(segments, 'live').filter((line) => /^[ \d]{9} .*X/.test(line)).length, 1)
})
