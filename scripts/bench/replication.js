// Replicates to a MinIO on loopback, beside SQLite with Litestream, and prints Markdown.
// It needs minio and litestream on the PATH; conda-forge has them as minio-server and litestream.
import { spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { createServer, request } from 'node:http'
import { devNull } from 'node:os'
import { join } from 'node:path'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { CreateBucketCommand, S3Client } from '@aws-sdk/client-s3'
import { open } from '../../dist/src/index.js'
import { compact, markdownTable } from '../report.js'
import { commitAll, elapsedMs, MIB, rate } from './measure.js'
import { listOption, machine, mediansOf, oneOf, positive, readFlags, scratchIn } from './setup.js'

const SUBJECTS = ['segstore', 'litestream']
const [KEY_BYTES, VALUE_BYTES, PUTS_PER_COMMIT, INTERVAL_MS, BUCKET] = [16, 100, 100, 1000, 'bench']
const ROWS = {
  logBytes: 'bytes sent for a user byte, in the log',
  allBytes: 'the same, with bases or compactions',
  busyRequests: 'requests a second, while writing',
  idleRequests: 'requests a second, while idle',
  lagMs: "a follower's longest lag, ms",
  restoreSeconds: 'restore, s',
  restoreMib: 'restore, peak RSS, MiB',
  writeShare: 'write rate, as a share of that without',
}

const flags = readFlags('Replicates small random overwrites to MinIO, and restores them.', {
  subjects: listOption('what to measure', SUBJECTS, oneOf(SUBJECTS)),
  keys: { describe: 'keys in the store; 9,000,000 are about 1 GiB', default: 200_000, coerce: positive },
  rate: { describe: 'overwrites a second', default: 1000, coerce: positive },
  seconds: { describe: 'for how long; a few hundred take in several bases', default: 60, coerce: positive },
  pause: { describe: 'seconds of each pause, and of each run at full speed', default: 10, coerce: positive },
})
const root = scratchIn(flags.dir)
const inProject = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url))

for (const name of Object.keys(process.env)) if (/^(AWS|LITESTREAM)_/.test(name)) delete process.env[name]
Object.assign(process.env, {
  AWS_ACCESS_KEY_ID: 'made-up-key',
  AWS_SECRET_ACCESS_KEY: 'made-up-secret',
  AWS_EC2_METADATA_DISABLED: 'true',
  AWS_CONFIG_FILE: devNull,
  AWS_SHARED_CREDENTIALS_FILE: devNull,
})

async function listening(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return server.address().port
}

/** It ends with this process, whose end closes its input. */
async function startMinio() {
  const spare = createServer()
  const port = await listening(spare)
  await once(spare.close(), 'close')
  const { AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY } = process.env
  const args = ['minio', join(root, 'minio'), port, 0, AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY]
  const server = spawn(inProject('scripts/s3-server.sh'), args, { stdio: ['pipe', 'pipe', 'inherit'] })
  const [said] = await Promise.race([once(server.stdout, 'data'), once(server, 'exit')])
  if (String(said) !== 'ready\n') throw new Error('MinIO did not start.')
  const endpoint = `http://127.0.0.1:${port}`
  const client = new S3Client({ endpoint, region: 'us-east-1', forcePathStyle: true, maxAttempts: 10 })
  await client.send(new CreateBucketCommand({ Bucket: BUCKET }))
  client.destroy()
  return { port, endpoint, stop: () => (server.stdin.end(), once(server, 'exit')) }
}

/** Counts what a writer sends. Litestream's log is its level 0. */
async function startCounter(port) {
  const counts = { requests: 0, logBytes: 0, allBytes: 0 }
  const server = createServer((asked, answer) => {
    const isLog = /\/(log|0000|ltx\/0)\//.test(asked.url)
    counts.requests++
    asked.on('data', ({ length }) => ((counts.allBytes += length), (counts.logBytes += isLog ? length : 0)))
    const { method, url: path, headers } = asked
    const passed = request({ host: '127.0.0.1', port, method, path, headers }, (reply) =>
      reply.pipe(answer.writeHead(reply.statusCode, reply.headers)),
    )
    asked.pipe(passed.on('error', () => answer.destroy()))
  })
  return { counts, endpoint: `http://127.0.0.1:${await listening(server.unref())}` }
}

/** Peak memory is as Linux last told it. */
async function timeProgram(program, args) {
  const child = spawn(program, args, { stdio: ['ignore', 'ignore', 'inherit'] })
  let restoreMib = NaN
  const watch = setInterval(() => {
    try {
      restoreMib = (/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${child.pid}/status`, 'utf8'))[1] * 1024) / MIB
    } catch {
      // It has just ended, or this is not Linux.
    }
  }, 20)
  const ms = await elapsedMs(() => once(child, 'exit')).finally(() => clearInterval(watch))
  if (child.exitCode !== 0) throw new Error(`${program} failed.`)
  return { restoreSeconds: ms / 1000, restoreMib }
}

const segstore = {
  async open(directory, url, endpoint) {
    const store = await open(directory, { replicate: url ? { url, endpoint, interval: INTERVAL_MS } : null })
    return {
      commit: (puts) => store.batch(puts.map((put) => ({ type: 'put', ...put }))),
      settle: () => store.sync({ remote: true }),
      close: () => store.close(),
    }
  },
  restore: (place, url, endpoint) =>
    timeProgram(process.execPath, [
      inProject('dist/bin/segstore.js'),
      'restore',
      url,
      join(place, 'restored'),
      '--endpoint',
      endpoint,
    ]),
}

function litestreamConfig(directory, url, endpoint) {
  const replica = { url, endpoint, region: 'us-east-1', 'force-path-style': true, 'sync-interval': `${INTERVAL_MS}ms` }
  const path = `${directory}.yml`
  writeFileSync(path, JSON.stringify({ dbs: [{ path: join(directory, 'db'), replica }] }))
  return path
}

const litestream = {
  async open(directory, url, endpoint) {
    const { openStore } = await import('./stores/better-sqlite3.js')
    const db = await openStore(directory, { readOnly: false, valueBytes: VALUE_BYTES })
    const child =
      url &&
      spawn('litestream', ['replicate', '-config', litestreamConfig(directory, url, endpoint)], { stdio: 'ignore' })
    if (child) process.on('exit', () => child.kill())
    return {
      commit: db.commit.immediate,
      settle: () => sleep(3 * INTERVAL_MS),
      close: async () => (child && (child.kill(), await once(child, 'exit')), db.close()),
    }
  },
  restore(place, url, endpoint) {
    const directory = join(place, 'store')
    const config = litestreamConfig(directory, url, endpoint)
    return timeProgram('litestream', [
      'restore',
      '-config',
      config,
      '-o',
      join(place, 'restored'),
      join(directory, 'db'),
    ])
  },
}

const keyAt = (at) => Buffer.from((Math.imul(at, 2654435761) >>> 0).toString(16).padStart(KEY_BYTES, '0'))
function randomPuts() {
  const values = randomBytes(PUTS_PER_COMMIT * VALUE_BYTES)
  return Array.from({ length: PUTS_PER_COMMIT }, (_, at) => ({
    key: keyAt(Math.floor(Math.random() * flags.keys)),
    value: values.subarray(at * VALUE_BYTES, (at + 1) * VALUE_BYTES),
  }))
}

async function counting(counts, work) {
  const before = { ...counts }
  const seconds = (await elapsedMs(work)) / 1000
  const [requests, logBytes, allBytes] = ['requests', 'logBytes', 'allBytes'].map((name) => counts[name] - before[name])
  return { requests: requests / seconds, logBytes, allBytes }
}

/** Each commit also puts its own time, and the lag is the age of the newest time that the follower shows. */
async function overwrite(store, follower) {
  const startMs = performance.now()
  let [commits, lagMs] = [0, NaN]
  for (; commits * PUTS_PER_COMMIT < flags.rate * flags.seconds; commits++) {
    await sleep(Math.max(0, startMs + (1000 * commits * PUTS_PER_COMMIT) / flags.rate - performance.now()))
    await store.commit([...randomPuts(), { key: 'time', value: Buffer.from(`${performance.now()}`) }])
    const shown = await follower?.get('time')
    if (follower) lagMs = Math.max(lagMs || 0, performance.now() - (shown ? Number(shown.toString()) : startMs))
  }
  await store.settle()
  return { lagMs, userBytes: commits * PUTS_PER_COMMIT * (KEY_BYTES + VALUE_BYTES) }
}

async function fullSpeed(subject, directory, ...replica) {
  const store = await subject.open(directory, ...replica)
  const step = async () => (await store.commit(randomPuts()), nextTurn())
  return rate(flags.pause, PUTS_PER_COMMIT, step).finally(() => store.close())
}

const minio = await startMinio()
const counter = await startCounter(minio.port)

async function measure(name) {
  const subject = { segstore, litestream }[name]
  const place = mkdtempSync(join(root, 'run'))
  const [directory, url] = [join(place, 'store'), `s3://${BUCKET}/${randomBytes(6).toString('hex')}`]
  mkdirSync(directory)
  const store = await subject.open(directory, url, counter.endpoint)
  await commitAll(store.commit, flags.keys, (at) => ({ key: keyAt(at), value: randomBytes(VALUE_BYTES) }))
  await store.settle()
  await sleep(1000 * flags.pause)

  const follow = { url, endpoint: minio.endpoint, interval: INTERVAL_MS }
  const follower = name === 'segstore' ? await open(join(place, 'follower'), { follow }) : undefined
  let written
  const busy = await counting(counter.counts, async () => (written = await overwrite(store, follower)))
  await follower?.close()
  await sleep(1000 * flags.pause)
  const idle = await counting(counter.counts, () => sleep(1000 * flags.pause))
  await store.close()
  const restored = await subject.restore(place, url, minio.endpoint)
  const writeShare = (await fullSpeed(subject, directory, url, minio.endpoint)) / (await fullSpeed(subject, directory))
  rmSync(place, { recursive: true })
  const [logBytes, allBytes] = [busy.logBytes, busy.allBytes].map((bytes) => bytes / written.userBytes)
  return {
    logBytes,
    allBytes,
    busyRequests: busy.requests,
    idleRequests: idle.requests,
    lagMs: written.lagMs,
    ...restored,
    writeShare,
  }
}

console.log(`${machine()}.`)
console.log(
  `${flags.rate} overwrites a second for ${flags.seconds} s, among ${flags.keys} values of ${VALUE_BYTES} B. Medians of ${flags.runs}.`,
)
const figures = await mediansOf(flags.subjects, flags.runs, measure)
const shown = (figure) => (Number.isNaN(figure) ? '' : compact(figure))
const rows = Object.entries(ROWS).map(([name, label]) => [label, ...figures.map((each) => shown(each[name]))])
console.log(`\n${markdownTable([['', ...flags.subjects], ...rows])}`)
await minio.stop()
