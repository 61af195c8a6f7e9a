// The stores that are made from a replica: a follower, and a restored one. This is loaded only when one is asked for.
import { types } from 'node:util'
import { closedError, invalid, ioError, readOnlyError } from '../errors.js'
import { withService } from '../format/archive-settings.js'
import {
  changedReplica,
  checkReplicaOptions,
  DEFAULT_INTERVAL_MS,
  type ReplicateOptions,
  type Restored,
  type RestoreOptions,
} from '../format/replica-settings.js'
import { sleep } from '../io/timers.js'
import { findCheckpoint, readCheckpoint } from '../log/checkpoint-files.js'
import { clearUnfinished, install, stage, stagingOf } from '../log/staging.js'
import { Following } from '../replica/following.js'
import type { Header } from '../replica/objects.js'
import { Replica } from '../replica/replica.js'
import { rebuild, restoreInto } from '../replica/restore.js'
import { Engine } from '../store/engine.js'
import { Follower } from '../store/follower/follower.js'
import type { Session } from '../store/session.js'
import { connectLazily } from './archiving.js'
import { checkDirectory, type CheckedOptions, checkOpenOptions } from './options.js'
import { writePhase } from './owner/holder.js'
import { openApplying } from './owner/opening.js'
import type { OwnerSession, OwnerWiring } from './owner/owner-session.js'
import { lockOrConnect } from './owner/take-lock.js'
import { completeWiring } from './wiring.js'

/** How long a follower that replaces its files waits for the snapshots and iterators of the old ones. */
const VIEW_PATIENCE_MS = 5000
const VIEW_LOOK_MS = 10

export async function restore(
  url: string,
  path: string,
  options: RestoreOptions = {},
  given: Partial<OwnerWiring> = {},
): Promise<Restored> {
  if (typeof options !== 'object' || options === null || types.isDate(options))
    throw invalid('The options of restore must be an object, such as { at: new Date() }.')
  const { at, onProgress, signal, ...location } = checkReplicaOptions('restore', { ...options, url }, [
    'at',
    'onProgress',
    'signal',
  ])
  if (at !== undefined && !(types.isDate(at) && at.getTime() >= 0))
    throw invalid('at must be a valid Date, from 1970 on.')
  if (onProgress !== undefined && typeof onProgress !== 'function') throw invalid('onProgress must be a function.')
  if (signal !== undefined && !(signal instanceof AbortSignal)) throw invalid('signal must be an AbortSignal.')
  const directory = checkDirectory(path)
  const wiring = completeWiring({ ...given, role: 'tool' })
  const { disk, connect = connectLazily } = wiring
  const replica = new Replica(await connect(withService(location), signal))
  const open = (staging: string): Promise<OwnerSession> =>
    openApplying(staging, checkOpenOptions({ cacheBytes: 0 }), wiring)
  return restoreInto(replica, { disk, directory, open }, { untilMs: at?.getTime(), onProgress, signal })
}

export async function hasReplica(location: ReplicateOptions, connect = connectLazily): Promise<boolean> {
  return (await new Replica(await connect(changedReplica(undefined, location))).head()) !== undefined
}

export async function openFollowing(directory: string, options: CheckedOptions, wiring: OwnerWiring): Promise<Session> {
  const { disk, connect = connectLazily } = wiring
  const { interval: intervalMs = DEFAULT_INTERVAL_MS, ...location } = options.follow!
  const stopping = new AbortController()
  const replica = new Replica(await connect(withService(location), stopping.signal))
  if (!options.createIfMissing) readCheckpoint(disk, directory)
  if (!findCheckpoint(disk, directory) && !(await replica.head())) throw replica.absent()
  const prepare = (): void => void disk.makeDirectory(directory, 'new store')
  const entrance = await lockOrConnect(directory, {
    ...wiring,
    lockTimeoutMs: options.lockTimeout,
    prepare,
    isFollowing: true,
  }).catch((error: unknown) => {
    throw ioError(error, `open ${JSON.stringify(directory)}`)
  })
  const engine = new Engine(disk)
  engine.isFollowing = true
  let session: OwnerSession | undefined
  let following: Following | undefined

  const target = { disk, directory, open: (staging: string) => openApplying(staging, options, wiring) }
  const stageUpTo = (head: Header | undefined): Promise<unknown> =>
    stage(disk, directory, (staging) => rebuild(replica, head, target, staging, { signal: stopping.signal }))
  const openOwn = async (): Promise<void> => {
    session = await openApplying(directory, options, wiring, engine)
    writePhase(disk, directory, 'following')
    session.owner.replication = { stats: () => following!.stats() }
  }
  const untilUnviewed = async ({ keyspace }: Engine['state']): Promise<void> => {
    for (let ms = 0; ms < VIEW_PATIENCE_MS && keyspace.history.hasViews && !stopping.signal.aborted; ms += VIEW_LOOK_MS)
      await sleep(VIEW_LOOK_MS)
  }
  /** Reads go to the staged files, which stay open while they are moved, until those have an owner. */
  const reload = async (head: Header): Promise<void> => {
    await stageUpTo(head)
    const reader = await Follower.open(disk, stagingOf(directory), { cacheBytes: 0, indexBytes: options.indexBytes })
    engine.follow(reader)
    if (session) await untilUnviewed(session.owner)
    await session?.close()
    await install(disk, directory)
    await openOwn()
    await untilUnviewed(reader)
    await reader.close()
  }
  const purge: Session['purge'] = () => session!.purge()
  let closing: Promise<void> | undefined
  const close = async (): Promise<void> => {
    try {
      await following?.stop()
      await engine.stop()
      engine.history.close()
      await session?.close()
    } finally {
      if (!entrance.client) entrance.lock.release()
    }
  }

  try {
    await clearUnfinished(disk, directory)
    if (!findCheckpoint(disk, directory)) {
      await stageUpTo(await replica.head())
      await install(disk, directory)
    }
    await openOwn()
    const keepsCap = options.maxBytes !== undefined
    following = new Following({ replica, intervalMs, keepsCap, stopping, engine, purge, reload })
    await following.start()
  } catch (error) {
    await close().catch(() => {})
    throw ioError(error, `follow into ${JSON.stringify(directory)}`)
  }
  const refuse = (): Promise<never> => Promise.reject(readOnlyError())
  return {
    directory,
    engine,
    clean: (request) => session!.clean(request),
    split: refuse,
    purge,
    syncRemote: refuse,
    catchUp: () => (closing ? Promise.reject(closedError()) : following.refresh()),
    settings: () => engine.log.settings,
    configure: refuse,
    close: () => (closing ??= close()),
  }
}
