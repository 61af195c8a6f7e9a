import assert from 'node:assert/strict'
import t from 'tap'
import { ByteQueue } from '#src/servers/byte-queue.js'
import { noise } from '../support/files.js'
import { seeded, seedFor } from '../support/random.js'

t.test('bytes come out as they went in, wherever they were cut', async (t) => {
  const random = seeded(seedFor(t))
  const [source, queue] = [noise(1, 200_000), new ByteQueue()]
  let [pushed, at] = [0, 0]
  const more = () => queue.push(source.subarray(pushed, (pushed += 1 + random.below(random.pick([2, 50, 900])))))
  while (at < source.length - 5000) {
    let length = random.below(300)
    const step = random.pick(['take', 'skip', 'text'])
    if (step === 'skip') for (let left = length; (left = queue.skip(left)) > 0;) more()
    else if (step === 'take') {
      let taken
      while (!(taken = queue.take(length))) more()
      assert.deepEqual(taken, source.subarray(at, at + length))
    } else {
      if (queue.length === 0) more()
      assert.equal(queue.peek(), source[at])
      const text = queue.takeText()
      length = text.length
      assert.equal(text, source.toString('latin1', at, at + length))
      assert.match(text, /^[^\n]*\n?$/)
    }
    at += length
    assert.equal(queue.length, pushed - at)
  }
  t.pass()
})
