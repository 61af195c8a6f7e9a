// A job queue that outlasts crashes. A worker leases a job; if the worker dies, the lease ends and another takes it.
// Run: node job-queue.js DIR
import { randomUUID } from 'node:crypto'
import { open } from 'segstore'

const LEASE_MS = 30_000

const store = await open(process.argv[2] ?? 'jobs')
const jobs = store.table('jobs', { encoding: 'json' })
const leases = store.table('leases', { encoding: 'utf8' })

// Keys sort by bytes, so a key that starts with the time puts older jobs first.
const enqueue = (job) => jobs.put(`${new Date().toISOString()} ${randomUUID()}`, job, { sync: true })

const lease = () =>
  store.transaction(async (tx) => {
    for await (const [id, job] of tx.table(jobs).entries()) {
      if (await tx.table(leases).has(id)) continue
      await tx.table(leases).put(id, `pid ${process.pid}`, { ttl: LEASE_MS })
      return { id, job }
    }
  })

const finish = (id) =>
  store.batch([
    { type: 'delete', key: id, table: jobs },
    { type: 'delete', key: id, table: leases },
  ])

async function work(name) {
  for (let next = await lease(); next; next = await lease()) {
    console.log(`${name} sends mail to ${next.job.to}`)
    await finish(next.id)
  }
}

for (const to of ['ada', 'grace', 'edsger', 'barbara']) await enqueue({ to })
await Promise.all([work('worker 1'), work('worker 2')])
console.log(`${store.stats().keys} jobs are left`)
await store.close()
