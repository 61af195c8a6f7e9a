// Scenarios over the engine's tables, for test/support/crashes.js. The model maps "table/key" to { value, expiresAtMs }.
import { createHash } from 'node:crypto'

const EVERYTHING = 1e9
const MiB = 1024 * 1024

/** Bytes that no other write has, and that do not compress unless asked to. */
export function valueOf(random, length, { compressible = false } = {}) {
  const seed = `${random.below(2 ** 31)};`
  if (compressible) return Buffer.alloc(length, seed)
  return createHash('shake128', { outputLength: length }).update(seed).digest()
}

export const put = (key, value, more) => ({ type: 'put', table: '', key, value, ...more })
export const remove = (key, more) => ({ type: 'delete', table: '', key, ...more })

function applyChanges(writer, changes) {
  for (const { type, table, key, value, expiresAtMs, compress, span } of changes) {
    if (type === 'put') writer.put(table, key, value, { expiresAtMs, compress })
    else writer[type](table, span ?? key)
  }
}

function applyToModel(state, changes) {
  for (const { type, table, key, value, expiresAtMs = 0, span } of changes) {
    if (type === 'put') state.set(`${table}/${key}`, { value, expiresAtMs })
    else if (type === 'delete') state.delete(`${table}/${key}`)
    else
      for (const name of state.keys())
        if (name.startsWith(`${table}/`) && (span?.includes(name.slice(table.length + 1)) ?? true)) state.delete(name)
  }
}

/** Makes one atomic write, and tells the history. */
export function write({ session, history }, changes, { sync = false } = {}) {
  const written = session.engine.write((writer) => applyChanges(writer, changes), sync)
  return history.write(written, (state) => applyToModel(state, changes), { sync })
}

/** `place` is a directory, 'device' for a new one with stale bytes on it, or undefined. */
export function splitAtWhim({ session, disk, random }, place) {
  let path = place
  if (place === 'device' && process.platform === 'linux') {
    path = `/dev/disk${disk.devices.size}`
    disk.attachDevice(path, 4 * MiB, Buffer.alloc(2 * MiB).fill(0xe1, MiB))
  } else if (place === 'device') path = undefined
  return session.split({ shard: random.pick([undefined, 0]), path })
}

export function readAll({ engine }) {
  return engine.reading((reader) => {
    const state = new Map()
    for (const table of new Set(['', ...reader.tableNames()])) {
      for (const location of reader.scan(table, {}, EVERYTHING))
        state.set(`${table}/${location.key}`, reader.read(location))
    }
    return state
  })
}

export function visible(state, nowMs) {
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

/** Does at once what an owner does when it has been idle for a while. */
async function saveDurableMark({ session }) {
  const { checkpointer } = session.engine.owner.parts
  checkpointer.saveMark()
  await checkpointer.settled()
}

/** Commits across shards, synced and not; durable marks; deletes; cleaning; writes into reused slots; and shrinking. */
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
  for (let round = 0; round < 5; round++) {
    await saveDurableMark(context)
    await putSome(
      keys.filter(() => random.chance(0.6)),
      { sync: round === 2 },
    )
  }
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
