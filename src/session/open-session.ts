import { join, sep } from 'node:path'
import { fileURLToPath } from 'node:url'
import { realSockets } from '../control/sockets.js'
import { invalid, readOnlyError, type SegstoreError } from '../errors.js'
import type { Disk } from '../io/disk.js'
import { realDisk } from '../io/real-disk.js'
import { findCheckpoint } from '../log/checkpoint-files.js'
import type { IsCache } from '../store/space/caches.js'
import { Engine } from '../store/engine.js'
import { Follower, type FollowerOptions } from '../store/follower/follower.js'
import { type Connect, loadFetcher } from './archiving.js'
import { connectOrOwn } from './link.js'
import { checkDirectory, type CheckedOptions, checkOpenOptions, type OpenOptions } from './options.js'
import type { OwnerWiring } from './owner/owner-session.js'
import { PinConnection } from './client/pin-connection.js'
import { remoteKeeper } from './client/remote-keeper.js'
import type { Session } from '../store/session.js'
import { checkGeometry } from './settings.js'
import { completeWiring } from './wiring.js'

export interface Wiring extends Partial<OwnerWiring> {
  /** The tables that `evict` takes from, if not the user's. */
  isCache?: IsCache
  /** For a reader: gets damage, and the store opens without what that hides. */
  onDamage?: (damage: SegstoreError) => void
  /** For a reader that will go through the whole store. */
  isBulk?: boolean | undefined
}

export async function openSession(path: string, options?: OpenOptions, wiring: Wiring = {}): Promise<Session> {
  return openChecked(checkDirectory(path), checkOpenOptions(options, wiring.isCache), wiring)
}

export async function openChecked(directory: string, checked: CheckedOptions, given: Wiring): Promise<Session> {
  const { onDamage, isBulk, connect } = given
  const joins = checked.shared === undefined ? given.joins : checked.shared ? 'shared' : 'none'
  const wiring = completeWiring({ ...given, joins, insists: checked.shared === 'owner' })
  if (checked.readOnly) return openReader(wiring.disk, directory, { ...checked, onDamage, isBulk }, connect)
  if (checked.follow) return (await import('./from-replica.js')).openFollowing(directory, checked, wiring)
  if (checked.replicate) checkIsOutside(checked.replicate.url, directory)
  if (checked.replicate?.takeOver && !checked.createIfMissing && !findCheckpoint(wiring.disk, directory)) {
    // A store that has a replica is not missing.
    const { hasReplica } = await import('./from-replica.js')
    checked = { ...checked, createIfMissing: await hasReplica(checked.replicate, connect) }
  }
  if (wiring.joins === 'none') return (await connectOrOwn(directory, checked, wiring)).session!
  return (await import('./client/shared-session.js')).SharedSession.open(directory, checked, wiring)
}

function checkIsOutside(url: string, directory: string): void {
  if (!url.startsWith('file:') || !join(fileURLToPath(url), sep).startsWith(join(directory, sep))) return
  throw invalid(`The replica ${url} lies in the store's directory, and would be lost with it. Name a place outside.`)
}

async function openReader(
  disk: Disk,
  directory: string,
  options: CheckedOptions & FollowerOptions,
  connect?: Connect,
): Promise<Session> {
  const connection = new PinConnection(directory, () => follower.pin.forget())
  const follower: Follower = await Follower.open(disk, directory, {
    ...options,
    loadFetcher: (log) => loadFetcher(log, options.cacheBytes, connect, options.archive),
    // Other processes cannot see a simulated disk.
    sendPin: disk === realDisk ? connection.send : undefined,
  })
  const engine = new Engine(disk)
  engine.follow(follower)
  if (disk === realDisk) engine.history.reachOwner = () => remoteKeeper(directory, realSockets)
  const refuse = (): Promise<never> => Promise.reject(readOnlyError())
  const close = async (): Promise<void> => {
    connection.close()
    engine.history.close()
    await Promise.all([engine.stop(), follower.close()])
  }
  try {
    checkGeometry(engine.log.geometry, options)
  } catch (error) {
    await close()
    throw error
  }
  return {
    directory,
    engine,
    clean: refuse,
    purge: refuse,
    split: refuse,
    syncRemote: refuse,
    settings: () => engine.log.settings,
    configure: refuse,
    close,
  }
}
