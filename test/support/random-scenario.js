// A scenario for test/support/crashes.js whose options, sizes and mix of calls are all drawn at random.
import assert from 'node:assert/strict'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { Cleaner } from '#src/cleaner/cleaner.js'
import { Span } from '#src/keys/span.js'
import { differences } from './history.js'
import { keyValueScenario, put, readAll, remove, splitAtWhim, valueOf, visible, write } from './key-value-scenario.js'
import { DIRECTORY, openOn, TINY_INDEX_BYTES } from './simulated-store.js'

const KiB = 1024
const MOST_SHARDS = 6

export function randomScenario(draw) {
  const shards = draw.pick([1, 1, 2, 3])
  const segmentSize = draw.pick([64, 64, 64, 96]) * KiB
  const tightBytes = 128 * KiB + shards * (8 + draw.below(4)) * segmentSize
  // A roomy cap gives even a small store all of its streams.
  const [roomyCap, smallDisk] = [{ maxBytes: 2 ** 30 }, { capacityBytes: tightBytes }]
  const limit = draw.pick([{}, roomyCap, { maxBytes: tightBytes }, smallDisk, { ...roomyCap, ...smallDisk }])
  const options = {
    shards,
    segmentSize,
    maxBytes: limit.maxBytes,
    cleaner: draw.pick(['external', 'inline']),
    policy: draw.pick(['cost-benefit', 'lfs', 'greedy', 'oldest', 'threshold']),
    maxGarbage: draw.pick([0.1, 0.25, 0.5]),
    cacheBytes: draw.pick([0, 256 * KiB]),
    indexBytes: draw.pick([undefined, TINY_INDEX_BYTES]),
    paths: draw.pick([undefined, undefined, undefined, ['/one', DIRECTORY, '/two'].slice(0, shards)]),
    maxShardBytes: draw.pick([undefined, undefined, 16 * segmentSize]),
  }
  const disk = {
    syncMs: draw.pick([0.1, 5]),
    capacityBytes: limit.capacityBytes ?? Infinity,
    mounts: { '/two': Infinity },
  }
  const shape = {
    keys: draw.pick([6, 20, 50]),
    valueBytes: draw.pick([40, 600, 3000, 12_000]),
    // Values of one size make new commits line up with what a crash left behind.
    isUniform: draw.chance(0.3),
    syncShare: draw.pick([0, 0.1, 0.5]),
    splitShare: draw.pick([0, 0.02, 0.05]),
  }
  const refusals = Object.values(limit).includes(tightBytes) ? ['SEGSTORE_FULL'] : []
  return keyValueScenario({ options, disk, refusals, work: (context) => randomWorkload(context, shape) })
}

function randomChange({ random, disk }, shape) {
  if (shape.isUniform && random.chance(0.95)) return put(`k${random.below(10)}`, valueOf(random, shape.valueBytes))
  const table = random.pick(['', '', '', 'a', 'b'])
  const key = `k${Math.floor(random.next() ** 2 * shape.keys)}`
  if (table && random.chance(0.04)) return { type: random.pick(['clear', 'drop']), table }
  if (random.chance(0.02))
    return { type: 'clear', table, span: new Span(key, random.pick([undefined, `${key}5`, 'k4'])) }
  if (random.chance(0.25)) return remove(key, { table })
  const compress = random.chance(0.1)
  const length = random.below(random.chance(0.02) ? 100_000 : shape.valueBytes)
  const expiresAtMs = random.chance(0.1) ? disk.nowMs() + 1 + random.below(5000) : undefined
  return put(key, valueOf(random, length, { compressible: compress }), { table, compress, expiresAtMs })
}

/** What no policy would do: empties any segment, and perhaps retires its slot. */
async function cleanAtWhim({ session: { engine }, random }) {
  const row = random.pick(engine.segments().filter(({ id }) => id !== 0))
  if (!row) return
  await new Cleaner(engine.owner.calls).empty(row.shard, row.id, random.chance(0.3)).catch((error) => {
    // Another cleaner came first, or there is no room.
    if (!['SEGSTORE_BUSY', 'SEGSTORE_INVALID'].includes(error.code)) throw error
  })
  if (random.chance(0.5)) await engine.owner.calls.trim(row.shard)
}

function randomCall(context, shape) {
  const { session, history, random } = context
  if (random.chance(0.05)) return history.other(session.clean({}))
  if (random.chance(0.06)) return history.other(cleanAtWhim(context))
  if (session.engine.log.shards.length < MOST_SHARDS && random.chance(shape.splitShare)) {
    return history.other(splitAtWhim(context, random.pick([undefined, '/one', '/two', 'device'])))
  }
  if (random.chance(0.05)) return history.sync(session.engine.sync())
  const count = shape.isUniform ? 1 : 1 + random.below(5)
  const changes = Array.from({ length: count }, () => randomChange(context, shape))
  return write(context, changes, { sync: random.chance(shape.syncShare) })
}

const hasFailed = (history) => history.errors.some(({ code }) => code !== 'SEGSTORE_FULL')

/** A reader that has caught up sees just what the owner has acknowledged, even if a fault cut its last refresh short. */
async function checkReader({ history, disk }, reader) {
  await history.settled()
  if (hasFailed(history)) return
  try {
    reader.engine.refreshNow()
    const wrong = differences(visible(history.states().at(-1), disk.nowMs()), await readAll(reader))
    assert.deepEqual(wrong, [], `a reader beside the owner is wrong:\n    ${wrong.join('\n    ')}`)
  } catch (error) {
    if (error.cause?.code !== 'EIO') throw error
  }
}

async function randomWorkload(context, shape) {
  const { history, random, disk } = context
  const indexBytes = random.pick([undefined, TINY_INDEX_BYTES])
  const reader =
    random.chance(0.5) && (await openOn(disk, { readOnly: true, segmentSize: undefined, cacheBytes: 0, indexBytes }))
  try {
    for (let calls = 10 + random.below(70); calls > 0 && !hasFailed(history); calls--) {
      const call = randomCall(context, shape)
      if (random.chance(0.1)) disk.advance(random.below(2000))
      // Some calls overlap, and some share a turn.
      if (random.chance(0.6)) await call
      else if (random.chance(0.5)) await nextTurn()
      if (reader && random.chance(0.12)) await checkReader(context, reader)
    }
  } finally {
    if (reader) await reader.close()
  }
}
