// A job queue over several processes, with delays, retries and waiting. It outlasts crashes: a worker leases a job, and
// if the worker dies, the lease ends and another takes it.
// Run: node job-queue.js DIR
import { fork } from 'node:child_process'
import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { open } from 'segstore'

const [directory = 'jobs', workerName] = process.argv.slice(2)
const LEASE_MS = 30_000
/** A worker waits this long for a job that is due by then, and then asks for the next stretch of time. */
const LONGEST_WAIT_MS = 200
const MOST_ATTEMPTS = 3

const store = await open(directory, { shared: workerName ? true : 'owner' })
// Keys are [when it is due, id], so the first key is the job that has been due longest.
const jobs = store.table('jobs', { encoding: 'json', keyEncoding: 'tuple' })
const results = store.table('results', { encoding: 'utf8' })
const counts = store.table('counts', { encoding: 'json' })

const enqueue = (job, delayMs = 0) => jobs.put([Date.now() + delayMs, randomUUID()], job, { sync: true })

function sendMail({ to, attempt = 1 }) {
  if (to === 'nobody' || (to === 'grace' && attempt === 1)) throw new Error('the server is busy')
  return `sent to ${to} at attempt ${attempt}`
}

/** Whatever follows from a job is committed together with its removal. */
async function run(key, job) {
  const { attempt = 1 } = job
  let followUp
  try {
    const result = sendMail(job)
    followUp = () => results.put(key[1], result)
  } catch (error) {
    if (attempt < MOST_ATTEMPTS) followUp = () => enqueue({ ...job, attempt: attempt + 1 }, 50 * 2 ** attempt)
    else followUp = () => results.put(key[1], `gave up on ${job.to}: ${error.message}`)
  }
  await store.transaction(() => Promise.all([jobs.delete(key), followUp()]))
}

async function work() {
  while (process.connected) {
    const due = { lt: [Date.now() + LONGEST_WAIT_MS], lease: LEASE_MS, wait: LONGEST_WAIT_MS }
    for (const [key, job] of await jobs.take(due)) {
      await sleep(Math.max(0, key[0] - Date.now()))
      await counts.increment('attempts')
      await run(key, job)
    }
  }
}

if (workerName) {
  await work()
} else {
  const workers = ['first', 'second'].map((name) => fork(new URL(import.meta.url), [directory, name]))
  await enqueue({ to: 'edsger' }, 500)
  for (const to of ['ada', 'grace', 'nobody']) await enqueue({ to })

  const lines = []
  while (lines.length < 4) lines.push((await results.take({ wait: Infinity }))[0][1])
  console.log(`${lines.sort().join('\n')}\n${await counts.get('attempts')} attempts, ${await jobs.count()} jobs left`)
  await Promise.all(workers.map((worker) => (worker.disconnect(), once(worker, 'exit'))))
}
await store.close()
