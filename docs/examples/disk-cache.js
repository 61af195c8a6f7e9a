// A cache on disk that never outgrows its cap: when it is full, old entries make way.
// Run: node disk-cache.js DIR
import { open } from 'segstore'

const MIB = 2 ** 20
const HOUR_MS = 3_600_000

const cache = await open(process.argv[2] ?? 'cache', { maxBytes: 32 * MIB, evict: true })
let renders = 0

async function render(page) {
  renders++
  return Buffer.alloc(64 * 1024, `page ${page} `)
}

async function cached(page) {
  const hit = await cache.get(`page:${page}`)
  if (hit) return hit
  const body = await render(page)
  await cache.put(`page:${page}`, body, { ttl: HOUR_MS })
  return body
}

for (let page = 0; page < 1000; page++) await cached(page) // twice the cap
renders = 0
for (let page = 950; page < 1000; page++) await cached(page)

const { keys, diskBytes } = cache.stats()
console.log(`${keys} of 1000 pages are kept in ${Math.ceil(diskBytes / MIB)} MiB`)
console.log(`${50 - renders} of the last 50 were hits`)
await cache.close()
