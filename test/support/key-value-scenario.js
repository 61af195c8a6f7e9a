// Scenarios over the engine's tables, for test/support/crashes.js. The model maps "table/key" to { value, expiresAtMs }.
import { createHash } from 'node:crypto'

const EVERYTHING = 1e9

/** Bytes that no other write has, and that do not compress unless asked to. */
export function valueOf(random, length, { compressible = false } = {}) {
  const seed = `${random.below(2 ** 31)};`
  if (compressible) return Buffer.alloc(length, seed)
  return createHash('shake128', { outputLength: length }).update(seed).digest()
}

export const put = (key, value, more) => ({ type: 'put', table: '', key, value, ...more })
export const remove = (key, more) => ({ type: 'delete', table: '', key, ...more })

export function applyChanges(writer, changes) {
  for (const { type, table, key, value, expiresAtMs, compress } of changes) {
    if (type === 'put') writer.put(table, key, value, { expiresAtMs, compress })
    else writer[type](table, key)
  }
}

function applyToModel(state, changes) {
  for (const { type, table, key, value, expiresAtMs = 0 } of changes) {
    if (type === 'put') state.set(`${table}/${key}`, { value, expiresAtMs })
    else if (type === 'delete') state.delete(`${table}/${key}`)
    else for (const name of state.keys()) if (name.startsWith(`${table}/`)) state.delete(name)
  }
}

/** Makes one atomic write, and tells the history. */
export function write({ session, history }, changes, { sync = false } = {}) {
  const written = session.engine.write((writer) => applyChanges(writer, changes), sync)
  return history.write(written, (state) => applyToModel(state, changes), { sync })
}

export function readAll({ engine }) {
  return engine.reading(() => {
    const state = new Map()
    for (const table of new Set(['', ...engine.tableNames()])) {
      for (const location of engine.scan(table, {}, EVERYTHING))
        state.set(`${table}/${location.key}`, engine.read(location))
    }
    return state
  })
}

function visible(state, nowMs) {
  const shown = new Map()
  for (const [name, { value, expiresAtMs }] of state) if (!expiresAtMs || expiresAtMs > nowMs) shown.set(name, value)
  return shown
}

/** Small commits in every shard: they take the numbers and places of whatever recovery dropped. */
async function resume(context) {
  const { random } = context
  for (let count = 1 + random.below(3); count > 0; count--) {
    const changes = Array.from({ length: 1 + random.below(3) }, () => put(`k${random.below(12)}`, valueOf(random, 300)))
    await write(context, changes, { sync: random.chance(0.3) })
  }
}

export const keyValueScenario = (more) => ({ read: readAll, visible, resume, ...more })

/** Commits across shards, synced and not; deletes; cleaning; writes into reused slots; and shrinking. */
export async function shortWorkload(context) {
  const { session, history, random } = context
  const keys = Array.from({ length: 12 }, (_, i) => `k${i}`)
  const putSome = (some, options) =>
    write(
      context,
      some.map((key) => put(key, valueOf(random, 5000 + random.below(9000)))),
      options,
    )
  await putSome(keys)
  await write(context, [put('a', valueOf(random, 40), { table: 'named' }), put('small', valueOf(random, 10))], {
    sync: true,
  })
  for (let round = 0; round < 5; round++)
    await putSome(
      keys.filter(() => random.chance(0.6)),
      { sync: round === 2 },
    )
  await Promise.all([write(context, [remove('k0'), remove('k1')]), write(context, [{ type: 'clear', table: 'named' }])])
  await history.other(session.clean({}))
  await write(context, [put('chunked', valueOf(random, 100_000))])
  const syncing = history.sync(session.engine.sync())
  await putSome(keys.slice(2, 8))
  await syncing
  await write(context, [remove('chunked'), ...keys.slice(4).map((key) => remove(key))])
  await history.other(session.clean({}))
  await putSome(['k0'])
}

/** A scenario whose options, sizes and mix of calls are all drawn from `draw`. */
export function randomScenario(draw) {
  const shards = draw.pick([1, 1, 2, 3])
  const limit = draw.pick(['none', 'none', 'cap', 'disk'])
  const limitBytes = shards * (768 + draw.below(512)) * 1024
  const options = {
    shards,
    segmentSize: draw.pick([64, 64, 64, 96]) * 1024,
    policy: draw.pick(['cost-benefit', 'lfs', 'greedy', 'oldest', 'threshold']),
    maxGarbage: draw.pick([0.1, 0.25, 0.5]),
    cacheBytes: draw.pick([0, 1 << 20]),
    ...(limit === 'cap' && { maxBytes: limitBytes * 2 }),
  }
  const disk = { syncMs: draw.pick([0.1, 5]), ...(limit === 'disk' && { capacityBytes: limitBytes * 2 }) }
  const shape = {
    keys: draw.pick([6, 20, 50]),
    valueBytes: draw.pick([600, 3000, 12_000]),
    syncShare: draw.pick([0, 0.1, 0.5]),
  }
  const refusals = limit === 'none' ? [] : ['SEGSTORE_FULL']
  return keyValueScenario({ options, disk, refusals, work: (context) => randomWorkload(context, shape) })
}

function randomChange({ random, disk }, shape) {
  const table = random.pick(['', '', '', 'a', 'b'])
  const key = `k${Math.floor(random.next() ** 2 * shape.keys)}`
  if (table && random.chance(0.04)) return { type: random.pick(['clear', 'drop']), table }
  if (random.chance(0.25)) return remove(key, { table })
  const compress = random.chance(0.1)
  const value = valueOf(random, random.below(random.chance(0.02) ? 100_000 : shape.valueBytes), {
    compressible: compress,
  })
  const expiresAtMs = random.chance(0.1) ? disk.nowMs() + 1 + random.below(5000) : undefined
  return put(key, value, { table, compress, expiresAtMs })
}

async function randomWorkload(context, shape) {
  const { session, history, random, disk } = context
  for (let calls = 10 + random.below(50); calls > 0 && !history.errors.some(isFinal); calls--) {
    let call
    if (random.chance(0.07)) call = history.other(session.clean({}))
    else if (random.chance(0.05)) call = history.sync(session.engine.sync())
    else {
      const changes = Array.from({ length: 1 + random.below(5) }, () => randomChange(context, shape))
      call = write(context, changes, { sync: random.chance(shape.syncShare) })
    }
    if (random.chance(0.1)) disk.advance(random.below(2000))
    // Some calls overlap, and some share a turn.
    if (random.chance(0.6)) await call
    else if (random.chance(0.5)) await new Promise(setImmediate)
  }
}

const isFinal = (error) => error.code !== 'SEGSTORE_FULL'
