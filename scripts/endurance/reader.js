// node reader.js DIRECTORY SEED
// Reads beside the writer, now keeping up and now falling behind. Prints the last batch seen; fails by throwing.
import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { open } from '#src/index.js'
import { seeded } from '../../test/support/random.js'
import { checkEverything, KEYS, lastBatch, receiptFor, valueAfter, whileInputLasts } from './batches.js'

const [directory, seed] = process.argv.slice(2)
const isWanted = whileInputLasts()
const random = seeded(Number(seed))
const receipt = receiptFor(directory)
const openReader = () => open(directory, { readOnly: true, cacheBytes: 0 })

/** A read may move the store forward, so each is judged by the batches seen just before and after it. */
function checkPointReads(store) {
  for (let count = 0; count < 300; count++) {
    const key = KEYS[Math.floor(random.next() ** 3 * KEYS.length)]
    const [before, found, after] = [lastBatch(store), store.getSync(key)?.toString(), lastBatch(store)]
    assert.ok(after >= before, `went back from batch ${before} to ${after}`)
    let last = before
    while (last <= after && valueAfter(last, key) !== found) last++
    assert.ok(last <= after, `${key} is wrong after batch ${before}`)
  }
}

let store = await openReader()
while (isWanted()) {
  if (random.chance(0.7)) {
    const acknowledged = receipt.read()
    if (random.chance(0.15)) store = await store.close().then(openReader)
    else await store.refresh()
    assert.ok(lastBatch(store) >= acknowledged, `did not catch up with batch ${acknowledged}`)
  }
  await sleep(random.pick([0, 0, 5, 100]))
  if (random.chance(0.85)) checkPointReads(store)
  else await checkEverything(store).catch((error) => error.code === 'SEGSTORE_BUSY' || Promise.reject(error))
  console.log(`${lastBatch(store)}`)
}
await store.close()
