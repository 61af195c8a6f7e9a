// Blobs named by their SHA-256, with the cleaner in a process of its own.
// Run: node blob-store.js DIR
import { createHash, randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { open } from 'segstore'

const MIB = 2 ** 20

// This starts segstore-cleanerd, which ends with the store. To run it as a service instead, say 'external'.
const store = await open(process.argv[2] ?? 'blobs', { cleaner: 'daemon' })
const nameOf = (blob) => createHash('sha256').update(blob).digest('hex')
const sizeMib = () => Math.round(store.stats().diskBytes / MIB)

async function save(blob) {
  const name = nameOf(blob)
  if (!(await store.has(name))) await store.put(name, blob)
  return name
}

const names = []
while (names.length < 600) names.push(await save(randomBytes(100_000)))
const fullMib = sizeMib()
console.log(`${names.length} blobs take ${fullMib} MiB`)

const kept = names.splice(0, 60)
await store.batch(names.map((key) => ({ type: 'delete', key })))
// The space comes back by itself. This only watches, for a minute at most.
for (let looks = 0; looks < 600 && sizeMib() > fullMib / 2; looks++) await sleep(100)

const blobs = await store.getMany(kept)
console.log(`${blobs.filter((blob, at) => nameOf(blob) === kept[at]).length} intact blobs take ${sizeMib()} MiB`)
await store.close()
