// A store on the simulated disk, and the means to lead it by hand into one particular corner.
import assert from 'node:assert/strict'
import { Store } from '#src/api/store.js'
import { shardPath } from '#src/log/directory.js'
import { openChecked } from '#src/session/open-session.js'
import { checkOpenOptions } from '#src/session/options.js'
import { Key } from '#src/keys/key.js'
import { checkEveryCommit, checkUsage } from './recount.js'
import { simulatedBucket } from './simulated-bucket.js'
import { simulatedPath } from './simulated-disk.js'

export const DIRECTORY = '/data/store'
export const SEGMENT_BYTES = 64 * 1024
// Real timers would make a run depend on the machine's speed, and so impossible to replay.
const BASE_OPTIONS = {
  segmentSize: SEGMENT_BYTES,
  cacheBytes: 256 * 1024,
  cleaner: 'external',
  syncInterval: 3_600_000,
}

/** So small that nearly every commit is written to a run of its own, and runs are merged all the time. */
export const TINY_INDEX_BYTES = 4096

/**
 * With the product's own defaults. `indexBytes` may be less than a user may ask for. With `strict`, or STRICT=1 in the
 * environment, an owner's accounts are counted again after every commit.
 */
export async function openSessionOn(
  disk,
  directory,
  { indexBytes, strict = !!process.env.STRICT, ...options } = {},
  wiring = {},
) {
  const checked = { ...checkOpenOptions(options), ...(indexBytes && { indexBytes }) }
  const connect = async () => simulatedBucket(disk)
  const session = await openChecked(directory, checked, { disk, connect, idleMs: 3_600_000, ...wiring })
  if (strict && session.engine.owner.parts) checkEveryCommit(session)
  return session
}

export const openStoreOn = async (...parameters) => new Store(await openSessionOn(...parameters))

export const openOn = (disk, options, wiring) => openSessionOn(disk, DIRECTORY, { ...BASE_OPTIONS, ...options }, wiring)

/** From now on the owner saves no dead bits, so it leaves what format 1 has: tombstones, and no keyspace in a checkpoint. */
export function saveNoDeadBits({ engine }) {
  engine.owner.parts.checkpointer.parts.bitsSaver.save = () => false
}

export const shardFile = (shard) => simulatedPath(shardPath(DIRECTORY, shard))

export class SimulatedStore {
  static async open(disk, options, wiring) {
    const store = await SimulatedStore.openUnchecked(disk, options, wiring)
    if (!options?.readOnly) checkUsage(store.session)
    return store
  }

  /** Without counting the usage table again, which takes long in a large store. */
  static async openUnchecked(disk, options, wiring) {
    const session = await openOn(disk, options, wiring)
    return Object.assign(new SimulatedStore(), {
      disk,
      session,
      engine: session.engine,
      calls: session.engine.owner?.calls,
    })
  }

  put(key, value, { sync = false, table = '', ...options } = {}) {
    return this.engine.write((writer) => writer.put(table, key, value, options), sync).then(({ version }) => version)
  }

  delete(key, { sync = false, table = '' } = {}) {
    return this.engine.write((writer) => writer.delete(table, key), sync)
  }

  get(key, table = '') {
    return this.engine.get(table, key)?.toString()
  }

  keys(table = '') {
    return this.engine.scan(table, {}, Infinity).map(({ key }) => `${key}`)
  }

  close() {
    return this.session.close()
  }

  /** A key that starts with `prefix` and belongs to the shard. */
  keyIn(shard, prefix) {
    const key = new Key(this.engine.log.geometry.hashSeed)
    for (let n = 0; ; n++) {
      key.set(0, `${prefix}${n}`)
      if (this.engine.log.shardOfHash(key.hash) === shard) return `${prefix}${n}`
    }
  }

  row(id) {
    return this.engine.segments().find((row) => row.id === id)
  }

  /** The segment that holds a key's value. */
  segmentOf(key, table = '') {
    return this.row(this.engine.locate(table, key).segment)
  }

  /** The file and the position in it of a key's value, and of the summary that lists it. */
  placeOf(key) {
    const { segment, offset } = this.engine.locate('', key)
    const row = this.row(segment)
    const summaries = [...this.engine.log.readerFor(row).summaries(0, row.writtenBytes)]
    const slotAt = row.slot * SEGMENT_BYTES
    const summaryAt = slotAt + summaries.find(({ end }) => end > offset).offset
    return { path: shardFile(row.shard), slotAt, summaryAt, valueAt: slotAt + offset }
  }

  async sealHeads() {
    for (const { state, shard, id } of this.engine.segments()) if (state === 'active') await this.calls.seal(shard, id)
  }

  /** Moves what is live out of a segment. */
  async empty(row) {
    return this.calls.markv(await this.calls.entries(row.shard, row))
  }

  async free(row) {
    await this.calls.seal(row.shard, row.id)
    await this.empty(row)
    await this.calls.segclean(row.shard, row.id)
  }
}

/** Runs `work`, and returns `cuts` disks for each of its steps and its end, as power cuts there could leave them. */
export async function cutsDuring(disk, work, cuts = 4) {
  const left = []
  const cut = () => left.push(...Array.from({ length: cuts }, () => disk.afterPowerCut()))
  disk.onStep = ({ action }) => void (action !== 'read' && cut())
  await work()
  disk.onStep = () => undefined
  assert.ok(left.length > 0, 'the work never touched the disk')
  cut()
  return left
}

export function readFile(disk, path) {
  const file = disk.file(path)
  const bytes = Buffer.alloc(file.cache.sizeBytes)
  file.read(bytes, 0, bytes.length, 0)
  return bytes
}

/** Puts bytes into a file behind the store's back, durably. */
export function writeFile(disk, path, bytes, position = 0) {
  const file = disk.open(path, 'create')
  file.write(bytes, 0, bytes.length, position)
  file.syncNow()
  file.close()
}

/** Makes the next step that matches fail. */
export function failNext(disk, action, code, path = /shard/) {
  disk.onStep = (step) => {
    if (step.action !== action || !path.test(step.path)) return undefined
    disk.onStep = () => undefined
    return code
  }
}
