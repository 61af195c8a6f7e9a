import t from 'tap'
import { guarded, POLICIES } from '#src/cleaner/policies.js'
import { firstBatch, gainAbove, headsToSeal, neediestFirst, rankVictims, tailBeyond } from '#src/cleaner/victims.js'
import { rankInSteps } from '#src/cleaner/victims.js'
import { ROWS_PER_STEP } from '#src/format/usage.js'

const SIZE = 1000
const segment = (id, liveBytes, more) => ({
  ...{ id, shard: 0, slot: id, state: 'dirty', stream: 0, writtenBytes: SIZE, liveBytes },
  ...{ liveEntries: liveBytes / 10, entries: 100, moves: 0, age: 100, pinnedBytes: 0, ...more },
})
const ids = (segments) => segments.map(({ id }) => id)
const ranked = (segments, policy = 'greedy', gain) => ids(rankVictims(segments, SIZE, POLICIES[policy].score, gain))

t.test('each policy gives its documented score', async (t) => {
  const candidate = { ...segment(1, 250, { age: 1000, moves: 2 }), liveShare: 0.25 }
  const scores = Object.fromEntries(Object.entries(POLICIES).map(([name, { score }]) => [name, score(candidate)]))
  t.same(scores, { 'cost-benefit': 300, lfs: 600, greedy: 0.75, oldest: 1000, threshold: 2.25 })
  t.equal(POLICIES.threshold.score(segment(1, 600)), 0)
})

t.test('age outweighs emptiness as far as the policy says', async (t) => {
  const segments = [segment(1, 300, { age: 100 }), segment(2, 600, { age: 2500 }), segment(3, 0, { age: 0 })]
  t.same(ranked(segments, 'greedy'), [3, 1, 2])
  t.same(ranked(segments, 'cost-benefit'), [3, 2, 1])
  t.same(ranked(segments, 'oldest'), [3, 2, 1])
})

t.test('segments that cannot or need not be cleaned are passed over', async (t) => {
  const passedOver = [
    ...['active', 'damaged', 'archived'].map((state, i) => segment(1 + i, 100, { state })),
    segment(4, 100, { pinnedBytes: 10 }),
    segment(5, 990),
    segment(6, 700, { liveEntries: 100 }),
  ]
  t.same(ranked(passedOver), [])
  t.same(ranked([segment(1, 0, { state: 'damaged' }), segment(2, 200, { liveEntries: 100 })]), [1, 2])
  t.same(ranked([segment(1, 600), segment(2, 400)], 'greedy', gainAbove(0.5)), [2])
  t.same(ids(rankVictims([segment(1, 10), segment(2, 20)], SIZE, ({ id }) => (id === 1 ? -1 : NaN))), [])
})

t.test('a batch is bounded by count, by live bytes and by the room in the shard', async (t) => {
  const victims = [1, 2, 3, 4, 5, 6].map((id) => segment(id, 400))
  const usage = (usedSlots) => ({
    segmentSize: SIZE,
    goal: { batchSegments: 4, limitSlots: 20, fileSlots: 20, usedSlots },
  })
  t.equal(firstBatch(victims, usage(10)).length, 4)
  t.equal(firstBatch(victims, usage(10), { segmentsPerPass: 2 }).length, 2)
  t.equal(firstBatch(victims, usage(10), { segmentsPerPass: 2, countLiveBytes: true }).length, 5)
  t.equal(firstBatch(victims, usage(18)).length, 2)
  t.equal(firstBatch(victims, usage(20)).length, 1)
  t.same(ids(firstBatch([segment(8, 0), segment(9, 0), ...victims], usage(10))), [8, 9])
})

t.test('shrinking stops at a segment that cannot move', async (t) => {
  const segments = [segment(1, 500), segment(2, 500), segment(3, 500, { pinnedBytes: 1 }), segment(4, 500)]
  t.same(ids(tailBeyond(segments, 2)), [4])
  t.same(ids(tailBeyond(segments.slice(0, 2), 1)), [2, 1])
})

t.test('a head is sealed for dead entries, not for its overhead', async (t) => {
  const heads = [segment(1, 500, { state: 'active' }), segment(2, 500, { state: 'active', liveEntries: 100 })]
  t.same(ids(headsToSeal(heads, 0.1)), [1])
})

t.test('the neediest shard goes first', async (t) => {
  const goals = [0.1, 0.9, 0.5].map((backlog, shard) => ({ shard, backlog, usedSlots: 0, goalSlots: 0 }))
  t.same(
    neediestFirst(goals).map(({ shard }) => shard),
    [1, 2, 0],
  )
})

t.test('a scoring function that fails is reported once and replaced', async (t) => {
  const failures = []
  const score = guarded(
    () => 'high',
    (error) => failures.push(error.message),
  )
  const candidate = { ...segment(1, 500, { age: 1000 }), liveShare: 0.5 }
  t.same([score(candidate), score(candidate)], [100, 100])
  t.same(failures, ['it returned string, not a number'])
})

t.test('a long table is ranked a part at a time', async (t) => {
  const segments = Array.from({ length: 8 * ROWS_PER_STEP }, (_, i) => segment(i + 1, 10 + ((i * 7919) % 900)))
  let [scored, most] = [0, 0]
  const steps = rankInSteps(segments, SIZE, ({ liveShare }) => (scored++, 1 - liveShare))
  let step
  for (; !step?.done; scored = 0) {
    step = steps.next()
    most = Math.max(most, scored)
  }
  t.equal(most, ROWS_PER_STEP)
  t.strictSame(ids(step.value).join(), ids(segments.toSorted((a, b) => a.liveBytes - b.liveBytes)).join())
})
