// Random stores get random damage. The advice of `check` is followed, and what the tool says is held against a model.
import assert from 'node:assert/strict'
import { copyFileSync, existsSync, readdirSync, readFileSync, rmSync, statSync, truncateSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { BITS_TABLE_ID, CATALOG_TABLE_ID, isChunkTable } from '#src/format/tables.js'
import { realDisk } from '#src/io/real-disk.js'
import { archivedAt, locationAt } from '../support/archives.js'
import { byForm } from '../support/form.js'
import { mockS3 } from '../support/mock-s3.js'
import { seeded, seedFor } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { openStoreOn, saveNoDeadBits } from '../support/simulated-store.js'
import { cloneOf, followAdvice, layoutOf, nameOf } from './operator.js'
import { contentsOf, overwrite, setClock } from './stores.js'

const STORES = Number(process.env.STORES ?? byForm(1, 4))
const ROUNDS = Number(process.env.ROUNDS ?? byForm(2, 6))
const SEGMENT_BYTES = 65536
const CHECKPOINTS = ['checkpoint-a', 'checkpoint-b']
const seed = seedFor(t)
const s3 = await mockS3(t)
t.setTimeout(0)
t.capture(process, 'emitWarning')
let nowMs = 1_800_000_000_000
setClock(t, () => nowMs)

class Workload {
  /** By `table:key`. Keys that have expired stay in it. */
  model = new Map()
  steps = 0

  constructor(store, random, format) {
    Object.assign(this, { store, random, format, expires: random.chance(0.5) })
  }

  async step(mayClean) {
    const { store, random, model } = this
    const name = random.pick(['', '', 'users', 'cache'])
    const table = name ? store.table(name) : store
    const someKey = () => `k${random.below(600)}`
    const forget = (prefix) =>
      [...model.keys()].forEach((key) => key.startsWith(`${name}:${prefix}`) && model.delete(key))
    const put = (key, bytes, ttl) => {
      const value = `${++this.steps};`.padEnd(bytes, 'v')
      model.set(`${name}:${key}`, { value, expiresAtMs: ttl ? nowMs + ttl : Infinity })
      return { type: 'put', key, value, ttl }
    }
    const remove = (key) => (model.delete(`${name}:${key}`), { type: 'delete', key })
    const ttl = () => (this.expires && random.chance(0.2) ? 1000 * (1 + random.below(200)) : undefined)
    const what = random.below(100)
    nowMs += 1000
    if (what < 55)
      await table.batch(Array.from({ length: 1 + random.below(80) }, () => put(someKey(), random.below(300), ttl())))
    else if (what < 62) await table.batch([put(someKey(), 20_000, ttl())])
    else if (what < 85) await table.batch(Array.from({ length: 1 + random.below(80) }, () => remove(someKey())))
    else if (what < 90) {
      const prefix = this.format > 1 && random.chance(0.5) ? 'k' : `k${random.below(6)}`
      forget(prefix)
      await table.clear({ prefix })
    } else if (what < 92 && name) {
      forget('')
      await (random.chance(0.5) ? table.clear() : store.dropTable(name))
    } else if (mayClean) await store.clean()
  }
}

/** Gives the store's directory, an earlier backup of it with its state, and its states from the last checkpoint on. */
async function makeWornStore(random, { format, hasRuns, isKilled, isArchived }, prefix) {
  const directory = scratch()
  const disk = { ...realDisk, randomBytes: seeded(random.below(2 ** 30)).bytes }
  const archive = isArchived && archivedAt(s3, { prefix, localBytes: 8 << 20 })
  const options = { segmentSize: SEGMENT_BYTES, shards: 1 + random.below(2), cleaner: 'external', ...archive }
  const openIt = async () => {
    const indexBytes = hasRuns ? 40_000 : undefined
    const store = await openStoreOn(disk, directory, { ...options, indexBytes }, { connect: undefined })
    if (format === 1) saveNoDeadBits(sessionOf(store))
    return store
  }
  const work = new Workload(await openIt(), random, format)
  for (let step = 0; step < 60; step++) await work.step(true)
  await work.store.close()
  const [backup, backupState] = [cloneOf(directory), new Map(work.model)]
  work.store = await openIt()
  for (let step = 0; step < 90; step++) await work.step(true)
  if (isArchived) await sessionOf(work.store).runArchiveJob({ action: 'push', all: true })
  for (let step = 0; step < 10; step++) await work.step(false)
  await work.store.close()
  const states = [new Map(work.model)]
  if (!isKilled) return { directory, backup, backupState, states }
  work.store = await openIt()
  for (let step = 0; step < 8; step++) {
    await work.step(false)
    await work.store.sync()
    states.push(new Map(work.model))
  }
  const killed = cloneOf(directory)
  await work.store.close()
  return { directory: killed, backup, backupState, states }
}

function damagesFor(random, directory, backup) {
  const { segments, summaries, values, bits } = layoutOf(directory)
  const at = (name) => join(directory, name)
  const filesIn = (name) =>
    existsSync(at(name))
      ? readdirSync(at(name))
          .sort()
          .map((file) => join(at(name), file))
      : []
  const whole = (paths) => paths.map((path) => ({ path, position: 0, length: statSync(path).size }))
  const [shards, runs, stubs] = [
    readdirSync(directory)
      .sort()
      .filter((name) => name.startsWith('shard'))
      .map(at),
    filesIn('index'),
    filesIn('archived-segments').filter((path) => /stub-/.test(path)),
  ].map(whole)
  const ofTable = (isWanted) => ({
    values: values.filter(({ entry }) => isWanted(entry.table)),
    summaries: summaries.filter(({ entries }) => entries.some(({ table }) => isWanted(table))),
  })
  const targets = {
    'a segment': segments,
    'a header': segments.map((place) => ({ ...place, length: 32 })),
    'a summary': summaries,
    'a summary of deletes': summaries.filter(({ entries }) => entries[0].isTombstone),
    'a value': values,
    'dead bits': bits,
    'the summary of dead bits': ofTable((table) => table === BITS_TABLE_ID).summaries,
    'a marker': ofTable((table) => table === CATALOG_TABLE_ID).values,
    "a marker's summary": ofTable((table) => table === CATALOG_TABLE_ID).summaries,
    'a chunk': ofTable(isChunkTable).values,
    'a run': runs,
    'a stub': stubs,
    'a checkpoint': [{ path: at(random.pick(CHECKPOINTS)), position: 0, length: 300 }],
  }
  const damages = {
    'both checkpoints lost': () => CHECKPOINTS.forEach((name) => rmSync(at(name), { force: true })),
    'stale checkpoints': () => CHECKPOINTS.forEach((name) => copyFileSync(join(backup, name), at(name))),
  }
  const ifThere = (places, harm) => () => {
    const place = random.pick(places)
    if (existsSync(place.path) && statSync(place.path).size >= place.position + place.length) harm(place)
  }
  for (const [name, places] of Object.entries({ 'a shard': shards, 'a run': runs, 'a stub': stubs })) {
    if (places.length === 0) continue
    damages[`${name} missing`] = ifThere(places, ({ path }) => rmSync(path))
    damages[`${name} cut`] = ifThere(places, ({ path, length }) => truncateSync(path, random.below(length)))
  }
  for (const [name, places] of Object.entries(targets)) {
    if (places.length === 0) continue
    damages[`a byte of ${name}`] = ifThere(places, ({ path, position, length }) => {
      const hit = position + random.below(length)
      overwrite(path, hit, Buffer.of(readFileSync(path)[hit] ^ (1 + random.below(255))))
    })
    damages[`all of ${name}`] = ifThere(places, ({ path, position, length }) =>
      overwrite(path, position, random.bytes(length)),
    )
    damages[`a stretch at ${name}`] = ifThere(places, ({ path, position, length }) => {
      const bytes = random.pick([512, 512, 4096, SEGMENT_BYTES])
      const hit = position + random.below(length)
      overwrite(path, hit - (hit % bytes), random.chance(0.5) ? Buffer.alloc(bytes) : random.bytes(bytes))
    })
  }
  return damages
}

/** Throws unless what the tool has said is true, had the store been in this state. */
function judge(model, contents, { checks, repair }, { hasCheckpoints, isArchived }) {
  const found = new Map(Object.entries(contents).map(([name, held]) => [name, [held].flat()[0]]))
  const isLive = (name) => model.get(name)?.expiresAtMs > nowMs
  const isRight = (name) => isLive(name) && found.get(name) === model.get(name).value
  const namesIn = (list) => new Set([...(list ?? [])].map(nameOf))
  const doubtful = namesIn(repair?.mayBeOutOfDate)
  const isRenamed = (name) =>
    !/^(|users|cache):/.test(name) && repair.notes.some((note) => /name of the table/.test(note))
  const wrong = [...found.keys()].filter((name) => !isRight(name) && !doubtful.has(name) && !isRenamed(name))
  // Without them, the loss of a segment's end leaves no trace, and the report says so.
  if (hasCheckpoints) assert.deepEqual(wrong, [], 'a wrong value is listed')

  const renamed = new Set([...found].filter(([name]) => isRenamed(name)).map(([, value]) => value))
  const gone = [...model.keys()].filter((name) => isLive(name) && !isRight(name) && !renamed.has(model.get(name).value))
  const expired = [...model.keys()].filter((name) => !isLive(name)).length
  const counts = [checks.at(-1)?.losses.keys ?? { atLeast: 0, atMost: 0 }, ...(repair ? [repair.losses.keys] : [])]
  for (const { atLeast, atMost } of counts) {
    assert.ok(
      gone.length <= (atMost ?? Infinity),
      `${gone.length} are lost, not at most ${atMost}: ${gone.slice(0, 3)}`,
    )
    // A key that has expired since the checkpoint was counted by it.
    if (hasCheckpoints) assert.ok(atLeast <= gone.length + expired, `${gone.length} are lost, not at least ${atLeast}`)
  }
  if (repair && !isArchived) assert.deepEqual(counts[0], counts[1], 'check and repair count alike')
  if (hasCheckpoints)
    assert.deepEqual(
      [...namesIn(repair?.lost)].filter((name) => !gone.includes(name) && !isRenamed(name)),
      [],
      'what is called lost is',
    )
  return { gone: gone.length, ...counts.at(-1), doubtful: doubtful.size }
}

for (let number = 0; number < STORES; number++) {
  const random = seeded(seed + number)
  const [format, hasRuns] = [[1], [2, true], [2, false], [2, true]][(seed + number) % 4]
  const kind = { format, hasRuns, isKilled: random.chance(0.3), isArchived: random.chance(0.25) }
  await t.test(`SEED=${seed + number} STORES=1: ${JSON.stringify(kind)}`, { timeout: 0 }, async (t) => {
    const prefix = `store-${number}`
    const worn = await makeWornStore(random, kind, prefix)
    for (let round = 0; round < ROUNDS; round++) {
      const directory = cloneOf(worn.directory)
      const damages = damagesFor(random, directory, worn.backup)
      const names = Array.from({ length: round === 0 ? 0 : random.pick([1, 1, 2, 3]) }, () =>
        random.pick(Object.keys(damages)),
      )
      for (const name of names) damages[name]()
      const label = `round ${round}: ${names.join(', ') || 'no damage'}`
      try {
        const outcome = await followAdvice(directory, { archive: kind.isArchived ? locationAt(s3, prefix) : undefined })
        const contents = await contentsOf(outcome.directory)
        const hasCheckpoints = !outcome.repair?.notes.some((note) => /Only a checkpoint knows/.test(note))
        // Damage to the last commits before a kill cannot be told from a torn write.
        const states = names.some((name) => /stretch|shard/.test(name)) ? worn.states : worn.states.slice(-1)
        // Old checkpoints, without the part of a shard that would show them to be old, are just a damaged backup.
        const mayBeBackup = names.includes('stale checkpoints') && names.some((name) => /^a shard/.test(name))
        const verdicts = await Promise.allSettled(
          [...(mayBeBackup ? [worn.backupState] : []), ...states].map(async (state) =>
            judge(state, contents, outcome, { ...kind, hasCheckpoints }),
          ),
        )
        const { value } = verdicts.findLast(({ status }) => status === 'fulfilled') ?? {}
        if (!value) throw verdicts.at(-1).reason
        t.pass(`${label}: ${outcome.checks.flatMap(({ remedies }) => remedies)} ${JSON.stringify(value)}`)
        if (outcome.directory !== directory) rmSync(outcome.directory, { recursive: true })
      } catch (error) {
        const isNothingLeft = names.includes('both checkpoints lost') && names.some((name) => /shard/.test(name))
        if (isNothingLeft && error.code === 'SEGSTORE_NOT_A_STORE') continue
        t.fail(`${label}: ${error.message}`, { stack: error.stack })
      }
      rmSync(directory, { recursive: true })
    }
  })
}
