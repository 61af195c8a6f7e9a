// node writer.js DIRECTORY OPTIONS_AS_JSON BATCHES_PER_CLEAN
// Checks what the last writer left, then writes batches. Prints the segments cleaned so far; fails by throwing.
import assert from 'node:assert/strict'
import { open } from '#src/index.js'
import { batch, checkEverything, lastBatch, receiptFor, whileInputLasts } from './batches.js'

const [directory, options, batchesPerClean] = process.argv.slice(2)
const isWanted = whileInputLasts()
const receipt = receiptFor(directory)
const store = await open(directory, JSON.parse(options))
assert.ok(lastBatch(store) >= receipt.read(), `batch ${receipt.read()} was acknowledged, and is lost`)
await checkEverything(store)

for (let n = lastBatch(store) + 1; isWanted(); n++) {
  await store.batch(batch(n), { sync: n % 97 === 0 })
  receipt.write(n)
  if (n % Number(batchesPerClean) === 0) await store.clean()
  if (n % 100 === 0) console.log(`${store.stats().segmentsCleaned}`)
}
await store.close()
