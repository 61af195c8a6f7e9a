// A store is built in a subdirectory of its place, and then moved up, checkpoints last. Until it is whole, the place
// holds either a file that no store has or shards with no checkpoint, and `open` refuses both.
import { existsSync, mkdirSync, readdirSync, realpathSync, renameSync, rmdirSync, rmSync, statSync } from 'node:fs'
import { basename, dirname, join, resolve, sep } from 'node:path'
import { hasCode, invalid, ioError, SegstoreError } from '../errors.js'
import type { Settings } from '../format/store-state.js'
import { whenNotBusy } from '../io/busy.js'
import { PRIVATE_DIRECTORY } from '../io/modes.js'
import { handOverDirectories, makePrivateDirectory, otherUserOf } from '../io/ownership.js'
import { realDisk } from '../io/real-disk.js'
import { isLitter, surveyDirectory } from '../log/directory.js'
import { openSession } from '../session/open-session.js'
import type { Engine } from '../store/engine.js'
import { TOOL_INDEX_BYTES } from './source.js'

const WORKSHOP = 'unfinished-copy'

export interface Plan {
  original: string
  directory: string
  shards: number
  /** The number that the original's application opens it with, if it has been split since. */
  firstShards?: number | undefined
  segmentSize: number
  /** The original's. Its archive is not taken over: two stores must not share one. */
  settings: Settings
  /** Whether the original's commits are replayed, so that the new store must make none of its own. */
  isApplying?: boolean | undefined
}

/** Refuses a place that is taken. Call it before long work. */
export function checkPlace(original: string, directory: string): void {
  const quoted = JSON.stringify(directory)
  if (directory === '') throw invalid('The new directory must be a path, not an empty string.')
  if ((realPath(directory) + sep).startsWith(realPath(original) + sep)) {
    throw new Error(`${quoted} is the store itself, or lies inside it. Choose a place outside.`)
  }
  const contents = surveyDirectory(realDisk, directory)
  const names = contents ? readdirSync(directory) : []
  const wasCutShort = contents?.foreign.join() === WORKSHOP && contents.checkpoints.length === 0
  if (wasCutShort || names.every(isLitter)) return
  throw new Error(`${quoted} is not empty. Name a new directory.`)
}

export const isBeingBuilt = (directory: string): boolean => existsSync(join(directory, WORKSHOP))

/** Makes a store that `fill` writes, whole or not at all. Returns sentences on settings that it did not take over. */
export async function buildStore(plan: Plan, fill: (engine: Engine) => Promise<void>): Promise<string[]> {
  const directory = resolve(plan.directory)
  const workshop = join(directory, WORKSHOP)
  checkPlace(plan.original, plan.directory)
  const isNew = !existsSync(directory)
  try {
    if (existsSync(workshop)) await removeKilledCopy(directory)
    makeWorkshop(plan.original, directory)
  } catch (error) {
    throw ioError(error, `make ${JSON.stringify(plan.directory)}`)
  }
  try {
    const notes = await fillWorkshop(workshop, plan, fill)
    await moveUp(workshop, directory)
    return notes
  } catch (error) {
    removeAll(isNew ? directory : workshop)
    throw error
  }
}

/** A copy that is still being made holds its workshop's lock. */
async function removeKilledCopy(directory: string): Promise<void> {
  const lock = await realDisk.tryLock(join(directory, WORKSHOP))
  if (!lock)
    throw new SegstoreError(
      'SEGSTORE_LOCKED',
      `Another process is making a store in ${directory}. Name a new directory.`,
    )
  lock.release()
  // The workshop goes last, as it is the sign that the rest may go.
  const movedUp = readdirSync(directory).filter((name) => name !== WORKSHOP && !isLitter(name))
  for (const name of [...movedUp, WORKSHOP]) removeAll(join(directory, name))
}

const removeAll = (path: string): void => whenNotBusy(() => rmSync(path, { recursive: true, force: true }))

/** A copy is a new store, and so is private. Only root can make it the original's user's. */
function makeWorkshop(original: string, directory: string): void {
  const user = process.geteuid?.() === 0 ? otherUserOf(original) : undefined
  const first = makePrivateDirectory(directory)
  if (first !== undefined) handOverDirectories(first, directory, user)
  const place = realpathSync(directory)
  const workshop = join(place, WORKSHOP)
  mkdirSync(workshop, PRIVATE_DIRECTORY)
  const isOpenToAll = (statSync(place).mode & 0o002) !== 0
  handOverDirectories(isOpenToAll ? workshop : place, workshop, user)
}

async function fillWorkshop(workshop: string, plan: Plan, fill: (engine: Engine) => Promise<void>): Promise<string[]> {
  const { shards, firstShards, segmentSize } = plan
  const { maxBytes, maxGarbage, maxShardBytes, appendOnly, history, archive, evicts } = plan.settings
  const notes = archive ? ['The new store holds all of its data itself, and has no archive.'] : []
  const options = { shards, segmentSize, maxGarbage, cacheBytes: 0, indexBytes: TOOL_INDEX_BYTES }
  const session = await openSession(workshop, options, { role: 'tool', isApplying: plan.isApplying })
  try {
    const { log } = session.engine
    if (firstShards) log.geometry = { ...log.geometry, firstShards }
    await fill(session.engine)
    await session.configure({ maxBytes }).catch((error: unknown) => {
      if (!hasCode(error, 'SEGSTORE_INVALID')) throw error
      notes.push(`The new store has no cap: ${maxBytes} bytes would leave it no room. Set one with "segstore resize".`)
    })
    await session.configure({ maxShardBytes }).catch((error: unknown) => {
      if (!hasCode(error, 'SEGSTORE_INVALID')) throw error
      notes.push(`The new store has no maxShardBytes: ${maxShardBytes} is too small for its segments.`)
    })
    await session.configure({ appendOnly, history })
    // Only now, or a copy that is short of room would make it by evicting.
    if (evicts) await session.engine.owner!.parts.checkpointer.saveSettings({ ...session.settings(), evicts })
  } finally {
    await session.close()
  }
  return notes
}

async function moveUp(workshop: string, directory: string): Promise<void> {
  const { checkpoints } = surveyDirectory(realDisk, workshop)!
  for (const names of [readdirSync(workshop).filter((name) => !checkpoints.includes(name)), checkpoints]) {
    for (const name of names) whenNotBusy(() => renameSync(join(workshop, name), join(directory, name)))
    await realDisk.syncDirectory(directory)
  }
  whenNotBusy(() => rmdirSync(workshop))
  await realDisk.syncDirectory(directory)
}

/** Of a path that need not exist. */
function realPath(path: string): string {
  const full = resolve(path)
  return existsSync(full) ? realpathSync(full) : join(realPath(dirname(full)), basename(full))
}
