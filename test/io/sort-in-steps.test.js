import t from 'tap'
import { sortInSteps } from '#src/io/sort-in-steps.js'
import { seeded, seedFor } from '../support/random.js'

t.test('it sorts as Array.sort does, and no step grows with the list', async (t) => {
  const random = seeded(seedFor(t))
  for (const length of [0, 1, 512, 513, 50_000]) {
    const items = Array.from({ length }, (_, place) => ({ place, rank: random.below(1000) }))
    let [comparisons, most, step] = [0, 0]
    const steps = sortInSteps(items, (a, b) => (comparisons++, a.rank - b.rank))
    for (; !step?.done; comparisons = 0) {
      step = steps.next()
      most = Math.max(most, comparisons)
    }
    const places = (list) => list.map(({ place }) => place).join()
    t.equal(places(step.value), places(items.toSorted((a, b) => a.rank - b.rank)), `${length} items`)
    t.ok(most < 8000, `${most} comparisons in one step`)
  }
})
