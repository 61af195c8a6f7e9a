// Replicates to a MinIO on loopback, beside SQLite with Litestream, and prints Markdown.
// It needs minio and litestream on the PATH; conda-forge has them as minio-server and litestream.
import { randomBytes } from 'node:crypto'
import { mkdtempSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { compact, markdownTable, median } from '../report.js'
import { commitAll, elapsedMs, rate } from './measure.js'
import { BUCKET, startCounter, startMinio } from './replication-rig.js'
import { INTERVAL_MS, litestream, segstore, VALUE_BYTES } from './replication-subjects.js'
import { listOption, machine, mediansOf, oneOf, positive, readFlags, scratchIn } from './setup.js'

const SUBJECTS = { segstore, litestream }
const PARTS = { bytes, requests, writes, restore }
const [KEY_BYTES, PUTS_PER_COMMIT, PUTS_PER_SECOND] = [16, 100, 1000]
/** How much faster than the clock the long run goes. */
const SPEED = 10
const WRITE_ROUNDS = 5

const names = (choices, describe) => listOption(describe, Object.keys(choices), oneOf(Object.keys(choices)))
const flags = readFlags('Replicates small random overwrites to MinIO, and restores them.', {
  subjects: names(SUBJECTS, 'the stores'),
  only: names(PARTS, 'what to measure'),
  keys: { describe: 'keys in the store', default: 200_000, coerce: positive },
  'long-run': { describe: 'seconds of writes whose bytes are counted', default: 900, coerce: positive },
  seconds: { describe: 'of counting requests, and of each run at full speed', default: 10, coerce: positive },
  'restore-keys': { describe: 'keys to restore; 9,250,000 are 1 GiB', default: 9_250_000, coerce: positive },
  'restore-log': { describe: 'seconds of log to restore', default: 3600, coerce: positive },
})
const root = scratchIn(flags.dir)

/** They rise with `at`, so that a large store is filled quickly. */
const keyAt = (at) => Buffer.from([at, Math.imul(at, 2654435761) >>> 0].map(hex).join(''))
const hex = (word) => word.toString(16).padStart(KEY_BYTES / 2, '0')

function putsOf(count, keyOf) {
  const values = randomBytes(count * VALUE_BYTES)
  return Array.from({ length: count }, (_, at) => ({
    key: keyAt(keyOf(at)),
    value: values.subarray(at * VALUE_BYTES, (at + 1) * VALUE_BYTES),
  }))
}

const randomPuts = (keys = flags.keys, count = PUTS_PER_COMMIT) => putsOf(count, () => Math.floor(Math.random() * keys))

async function fill(subject, directory, keys) {
  const store = await subject.open(directory)
  let puts
  await commitAll(store.commit, keys, (at) => (at % 1000 ? puts : (puts = putsOf(1000, (n) => at + n)))[at % 1000])
  await store.close()
}

async function openSettled(subject, directory, replica) {
  const store = await subject.open(directory, replica)
  await store.settle()
  return store
}

async function overwrite(commit, seconds, speed = 1) {
  const startMs = performance.now()
  for (let puts = 0; puts < PUTS_PER_SECOND * seconds; puts += PUTS_PER_COMMIT) {
    await sleep(Math.max(0, startMs + (1000 * puts) / PUTS_PER_SECOND / speed - performance.now()))
    await commit(randomPuts())
  }
}

async function counting(work) {
  const before = { ...counter.counts }
  const ms = await elapsedMs(work)
  const grown = (name) => counter.counts[name] - before[name]
  return { requests: grown('requests') / (ms / INTERVAL_MS), logBytes: grown('logBytes'), allBytes: grown('allBytes') }
}

async function bytes(subject, directory, url) {
  await fill(subject, directory, flags.keys)
  const store = await openSettled(subject, directory, { url, endpoint: counter.endpoint, speed: SPEED })
  const sent = await counting(() => overwrite(store.commit, flags.longRun, SPEED).then(store.settle))
  await store.close()
  const userBytes = flags.longRun * PUTS_PER_SECOND * (KEY_BYTES + VALUE_BYTES)
  return {
    'bytes sent for a user byte, in the log': sent.logBytes / userBytes,
    'the same, with bases or compactions': sent.allBytes / userBytes,
  }
}

/** Each commit also puts its own time, and the lag is the age of the newest time that the follower shows. */
async function requests(subject, directory, url) {
  await fill(subject, directory, flags.keys)
  const store = await openSettled(subject, directory, { url, endpoint: counter.endpoint })
  const follower = await subject.follow?.(`${directory}-follower`, { url, endpoint: minio.endpoint })
  // The first look for something to prune is not part of the steady state.
  await sleep(3 * INTERVAL_MS)
  const startMs = performance.now()
  let lagMs = follower ? 0 : NaN
  const commit = async (puts) => {
    await store.commit([...puts, { key: 'time', value: Buffer.from(`${performance.now()}`) }])
    lagMs = Math.max(lagMs, performance.now() - Number((await follower?.get('time')) ?? startMs))
  }
  const busy = await counting(() => overwrite(commit, flags.seconds))
  await store.settle()
  await follower?.close()
  await sleep(3 * INTERVAL_MS)
  const idle = await counting(() => sleep(1000 * flags.seconds))
  await store.close()
  return {
    'requests an interval, while writing': busy.requests,
    'requests an interval, while idle': idle.requests,
    "a follower's longest lag, in intervals": lagMs / INTERVAL_MS,
  }
}

/** Two stores take turns, since the machine's speed varies. */
async function writes(subject, directory, url) {
  const rateOf = async (path, replica, count) => {
    const store = await openSettled(subject, path, replica)
    const step = async () => (await store.commit(randomPuts(flags.keys, count)), count > 1 && nextTurn())
    return rate(flags.seconds, count, step).finally(store.close)
  }
  const plain = `${directory}-plain`
  for (const path of [directory, plain]) await fill(subject, path, flags.keys)
  const shareWith = async (count) => {
    const shares = []
    while (shares.length < WRITE_ROUNDS)
      shares.push(
        (await rateOf(directory, { url, endpoint: minio.endpoint }, count)) / (await rateOf(plain, undefined, count)),
      )
    console.error(`shares with ${count} a commit: ${shares.map(compact).join(', ')}`)
    return median(shares)
  }
  return {
    'rate of single puts, as a share of that without': await shareWith(1),
    [`the same, in batches of ${PUTS_PER_COMMIT}`]: await shareWith(PUTS_PER_COMMIT),
  }
}

/** The log is sent by hand, so that an hour of it takes minutes. */
async function restore(subject, directory, url) {
  const replica = { url, endpoint: minio.endpoint }
  const timeRestore = async () => {
    const to = `${directory}-restored`
    return subject.restore(directory, replica, to).finally(() => rmSync(to, { recursive: true, force: true }))
  }
  await fill(subject, directory, flags.restoreKeys)
  const store = await subject.openByHand(directory, replica)
  await store.settle()
  const base = await timeRestore()
  for (let second = 1; second <= flags.restoreLog; second++) {
    await store.commit(randomPuts(flags.restoreKeys, PUTS_PER_SECOND))
    if (second % subject.secondsPerFile === 0 || second === flags.restoreLog) await store.settle()
  }
  await store.close()
  const whole = await timeRestore()
  return {
    'restore with no log, s': base.seconds,
    'restore with the log, s': whole.seconds,
    'its peak RSS, MiB': whole.peakMib,
  }
}

const minio = await startMinio(join(root, 'minio'))
const counter = await startCounter(minio.port)

async function measure(name) {
  const figures = {}
  for (const part of flags.only) {
    const place = mkdtempSync(join(root, part))
    const url = `s3://${BUCKET}/${randomBytes(6).toString('hex')}`
    Object.assign(figures, await PARTS[part](SUBJECTS[name], join(place, 'store'), url))
    rmSync(place, { recursive: true })
  }
  return figures
}

console.log(`${machine()}. Medians of ${flags.runs}.`)
const figures = await mediansOf(flags.subjects, flags.runs, measure)
const shown = (figure) => (Number.isNaN(figure) ? '–' : compact(figure))
const rows = Object.keys(figures[0]).map((label) => [label, ...figures.map((each) => shown(each[label]))])
console.log(`\n${markdownTable([['', ...flags.subjects], ...rows])}`)
await minio.stop()
