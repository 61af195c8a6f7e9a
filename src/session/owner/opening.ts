// From a locked directory to an owner: the store is restored or made if need be, recovered, and started.
import { ioError } from '../../errors.js'
import type { Disk, Lock } from '../../io/disk.js'
import { clearInterval, setInterval } from '../../io/timers.js'
import { findCheckpoint, readCheckpoint, type SoundCopy } from '../../log/checkpoint-files.js'
import { surveyDirectory, unfinished } from '../../log/directory.js'
import { clearLeftover } from '../../log/staging.js'
import type { Engine } from '../../store/engine.js'
import type { Owner } from '../../store/owner.js'
import type { OwnerParts } from '../../store/owner-parts.js'
import { create, recover } from '../../store/recovery/recovery.js'
import { connectLazily, loadFetcher } from '../archiving.js'
import { type CheckedOptions, laterOptions, type SavedOptions } from '../options.js'
import { savedEviction } from '../saved-eviction.js'
import { changedSettings, checkGeometry, newStore } from '../settings.js'
import { blankHolder, writeHolder, writePhase } from './holder.js'
import { OwnerSession, type OwnerWiring } from './owner-session.js'

const OPENING_BEAT_MS = 1000

/** Takes over the lock, and lets go of it on a failure. */
export async function openOwner(
  directory: string,
  lock: Lock,
  options: CheckedOptions,
  wiring: OwnerWiring,
): Promise<OwnerSession> {
  const { disk, sockets, role } = wiring
  const hadClients = writeHolder(disk, directory, role)
  const expectsClients = hadClients || wiring.expectsClients
  const release = (): void => {
    blankHolder(disk, directory)
    lock.release()
  }
  let beats = 0
  const beating = sockets && setInterval(() => writePhase(disk, directory, `opening ${++beats}`), OPENING_BEAT_MS)
  try {
    return await openLocked(directory, { release }, options, { ...wiring, expectsClients })
  } finally {
    clearInterval(beating)
  }
}

/** For a store that is to apply a replica. The caller holds the lock, and no other process is let in. */
export function openApplying(
  directory: string,
  options: CheckedOptions,
  { disk, connect, role }: OwnerWiring,
  engine?: Engine,
): Promise<OwnerSession> {
  const member = engine && { engine, takeOver: (owner: Owner) => engine.becomeOwner(owner) }
  const { history, maxGarbage, maxBytes } = options.follow ? options : ({} as SavedOptions)
  const own = { ...laterOptions(options), history, maxGarbage, maxBytes, cleaner: 'inline', evict: false } as const
  const anyLayout = { shards: undefined, segmentSize: undefined, paths: undefined }
  const alone = { disk, connect, role, sockets: undefined, joins: 'none', member, isApplying: true } as const
  return openOwner(directory, { release: () => {} }, { ...own, ...anyLayout }, alone)
}

async function openLocked(
  directory: string,
  lock: Lock,
  options: CheckedOptions,
  wiring: OwnerWiring,
): Promise<OwnerSession> {
  const { disk, role } = wiring
  let parts: OwnerParts
  let wasClosed: boolean
  try {
    if (options.replicate) {
      const { prepareToReplicate } = await import('../../replica/take-over.js')
      const open = (path: string): Promise<OwnerSession> => openApplying(path, options, wiring)
      const { connect = connectLazily } = wiring
      const replicate = await prepareToReplicate({ disk, directory, open }, options.replicate, options.archive, connect)
      options = { ...options, replicate }
      writeHolder(disk, directory, role)
    }
    const found = findCheckpoint(disk, directory) ?? (await createStore(disk, directory, options))
    clearLeftover(disk, directory)
    if (role !== 'application' && found.checkpoint.epoch > 0) {
      options = { ...options, ...savedEviction(found.checkpoint.settings) }
    }
    wasClosed = found.checkpoint.closed
    parts = await recoverParts(directory, found, options, wiring)
  } catch (error) {
    lock.release()
    throw error
  }
  const session = new OwnerSession(directory, parts, lock, options, wiring)
  try {
    await (wiring.isApplying ? session.resume(wasClosed) : session.start(wasClosed))
  } catch (error) {
    await session.close().catch(() => {})
    throw error
  }
  return session
}

/** Refuses, before anything is made or locked, a directory that holds something else and options that cannot work. */
export function prepareDirectory(disk: Disk, directory: string, options: CheckedOptions): void {
  if (!options.createIfMissing) return void readCheckpoint(disk, directory)
  if (findCheckpoint(disk, directory)) return
  newStore(disk, directory, options)
  try {
    disk.makeDirectory(directory, 'new store')
  } catch (error) {
    throw ioError(error, `make the directory ${JSON.stringify(directory)}`)
  }
}

async function createStore(disk: Disk, directory: string, options: CheckedOptions): Promise<SoundCopy> {
  if (surveyDirectory(disk, directory)!.isUnfinished) throw unfinished(directory)
  await create(disk, directory, newStore(disk, directory, options))
  return findCheckpoint(disk, directory)!
}

function recoverParts(
  directory: string,
  found: SoundCopy,
  options: CheckedOptions,
  wiring: OwnerWiring,
): Promise<OwnerParts> {
  const { disk, connect, onProgress } = wiring
  const { cacheBytes, indexBytes, mmap, maxBytes } = options
  checkGeometry(found.checkpoint.geometry, options)
  return recover(disk, directory, found, {
    cacheBytes,
    indexBytes,
    mmap,
    onProgress,
    rebuilds: wiring.rebuilds,
    idleMs: wiring.idleMs,
    paths: options.paths,
    loadFetcher: (log) => loadFetcher(() => log, cacheBytes, connect),
    mayLowerCap: (saved) => (maxBytes ?? Infinity) < (saved.maxBytes ?? Infinity),
    settle: (keyspace) => changedSettings(keyspace, options, options),
  })
}
