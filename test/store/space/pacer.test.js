import t from 'tap'
import { cleanerShare, Pacer } from '#src/store/space/pacer.js'

t.test("the cleaner's share rises with the backlog, with no step", async (t) => {
  const shares = Array.from({ length: 101 }, (_, percent) => cleanerShare(percent / 100))
  t.equal(shares[0], 0)
  t.ok(shares[100] > 0.9 && shares[100] < 1)
  t.ok(shares.slice(1).every((share, i) => share > shares[i] && share - shares[i] < 0.02))
})

t.test('writers wait only for a cleaner that is behind and at work', async (t) => {
  let nowMs = 1000
  const pacer = new Pacer({ monotonicMs: () => nowMs })
  const delayAfterWriting = (backlog) => {
    pacer.setBacklog(backlog)
    pacer.charge((nowMs += 200) - 10)
    return pacer.delayMs
  }
  t.equal(delayAfterWriting(0.5), 0, 'no cleaner has been heard')
  pacer.cleanerWoke()
  t.ok(Math.abs(delayAfterWriting(0.5) - 2.5) < 1e-6)
  pacer.cleanerWoke()
  t.equal(delayAfterWriting(1), 100, 'the delay is bounded')
  pacer.cleanerSleeps()
  t.equal(pacer.delayMs, 0)
})

t.test('a commit that would pass the limit waits until the cleaner has made room, or sleeps', async (t) => {
  const pacer = new Pacer({ monotonicMs: () => 0 })
  let wouldPassLimit = true
  const hasEnded = (delay) =>
    Promise.race([
      delay.then(() => true),
      Promise.resolve()
        .then()
        .then(() => false),
    ])
  t.equal(
    pacer.delay(() => wouldPassLimit),
    undefined,
    'no cleaner is at work',
  )
  pacer.cleanerWoke()
  const first = pacer.delay(() => wouldPassLimit)
  pacer.relieve()
  t.notOk(await hasEnded(first))
  wouldPassLimit = false
  pacer.relieve()
  t.ok(await hasEnded(first))
  const second = pacer.delay(() => true)
  pacer.cleanerSleeps()
  t.ok(await hasEnded(second))
})
