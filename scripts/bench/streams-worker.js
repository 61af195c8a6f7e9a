// One run of streams.js, in a process of its own so that the peak of memory is its own.
import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import * as nodeFs from 'node:fs'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { crc32 } from 'node:zlib'
import { files } from '../../dist/lib/files/index.js'
import { open } from '../../dist/lib/index.js'
import { ownJob, report } from './child.js'

const CHUNKS_IN_A_MIB = 16

const { subject, place, mib } = ownJob()
const store = subject === 'segstore' ? await open(place) : undefined
const [fs, path] = store ? [files(store), '/file'] : [nodeFs, join(place, 'file')]
let [crcIn, crcOut] = [0, 0]

function* chunks() {
  const pattern = randomBytes(2 ** 20 / CHUNKS_IN_A_MIB)
  for (let count = 0; count < mib * CHUNKS_IN_A_MIB; count++) {
    const chunk = Buffer.from(pattern)
    chunk.writeUInt32LE(count)
    crcIn = crc32(chunk, crcIn)
    yield chunk
  }
}

async function mibPerSecond(work) {
  const startMs = performance.now()
  await work()
  return (1000 * mib) / (performance.now() - startMs)
}

const inMibPerSecond = await mibPerSecond(() => pipeline(chunks(), fs.createWriteStream(path, { flush: true })))
const outMibPerSecond = await mibPerSecond(async () => {
  for await (const chunk of fs.createReadStream(path)) crcOut = crc32(chunk, crcOut)
})
assert.equal(crcOut, crcIn)
await store?.close()
await report({ inMibPerSecond, outMibPerSecond, peakMib: process.resourceUsage().maxRSS / 1024 })
process.disconnect()
