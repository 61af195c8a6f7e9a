// How commands get a store to write.
import { realDisk } from '../io/real-disk.js'
import { findCheckpoint } from '../log/checkpoint-files.js'
import { shareStore } from '../session/client/shared-session.js'
import { openSession, type Wiring } from '../session/open-session.js'
import type { OpenOptions } from '../session/options.js'
import { savedEviction } from '../session/saved-eviction.js'
import type { SavedOptions, Session } from '../store/session.js'
import { changeSettings, type Sizes } from '../tools/upkeep.js'
import { warn } from './output.js'
import { notingNewStore } from './users.js'
import { attend } from './waiting.js'

/** Takes the store for this process alone, and makes it if the options allow. Unless they say, it evicts as before. */
export async function ownStore(dir: string, options: OpenOptions, wiring: Wiring = {}): Promise<Session> {
  const { evict, isCache } = savedEviction(findCheckpoint(realDisk, dir)?.checkpoint.settings ?? {})
  return attend({ dir, needsLock: true }, () =>
    notingNewStore(dir, () => openSession(dir, { evict, ...options }, { isCache, ...wiring })),
  )
}

/** Writes beside whoever has the store open, or else opens it until an application wants it. */
export function joinStore(dir: string, options: OpenOptions): Promise<Session> {
  return attend({ dir }, () => notingNewStore(dir, () => shareStore(dir, options)))
}

/** Saves settings, and shrinks the store to a lower cap. */
export async function saveSettings(dir: string, changes: SavedOptions): Promise<Sizes> {
  const ifInterrupted = 'The settings may be saved, and the store not yet shrunk to them. Run it again.'
  const { notes, ...sizes } = await attend({ dir, ifInterrupted }, () => changeSettings(dir, changes))
  notes.forEach(warn)
  return sizes
}
