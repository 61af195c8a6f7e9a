import { closeSync, constants, existsSync, readdirSync, realpathSync, rmdirSync, statSync } from 'node:fs'
import { basename, dirname, join, resolve, sep } from 'node:path'
import { hasCode, invalid, ioError } from '../errors.js'
import type { Settings } from '../format/store-state.js'
import { PRIVATE_FILE } from '../io/modes.js'
import { handOverDirectories, makePrivateDirectory, openOrCreateFor, otherUserOf, type User } from '../io/ownership.js'
import { platform } from '../io/platform.js'
import { realDisk } from '../io/real-disk.js'
import { buildInVacant, checkVacant, stagingOf } from '../log/staging.js'
import { openSession } from '../session/open-session.js'
import type { Engine } from '../store/engine.js'
import { TOOL_INDEX_BYTES } from './source.js'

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
  checkVacant(realDisk, directory)
}

export const isBeingBuilt = (directory: string): boolean => existsSync(stagingOf(directory))

/** Makes a store that `fill` writes, whole or not at all. Returns sentences on settings that it did not take over. */
export async function buildStore(plan: Plan, fill: (engine: Engine) => Promise<void>): Promise<string[]> {
  const directory = resolve(plan.directory)
  checkPlace(plan.original, plan.directory)
  const isNew = !existsSync(directory)
  // A copy is a new store, and so is private. Only root can make it the original's user's.
  const isRoot = process.geteuid?.() === 0
  try {
    makeFor(isRoot ? otherUserOf(plan.original) : undefined, directory)
  } catch (error) {
    throw ioError(error, `make ${JSON.stringify(plan.directory)}`)
  }
  try {
    const build = (staging: string): Promise<string[]> => fillStaging(staging, plan, fill)
    return await buildInVacant(realDisk, directory, build, isRoot ? plan.original : directory)
  } catch (error) {
    if (isNew && readdirSync(directory).length === 0) rmdirSync(directory)
    throw error
  }
}

/** A directory that is open to all stays whose it is, so the lock's file cannot take its user from there. */
function makeFor(user: User | undefined, directory: string): void {
  const first = makePrivateDirectory(directory)
  if (!user) return
  if (first !== undefined) handOverDirectories(first, directory, user)
  const place = realpathSync(directory)
  if ((statSync(place).mode & 0o002) === 0) return handOverDirectories(place, place, user)
  const flags = constants.O_RDWR | constants.O_NOFOLLOW
  closeSync(openOrCreateFor(join(place, platform.lockFile), flags, user, { fileMode: PRIVATE_FILE }))
}

async function fillStaging(staging: string, plan: Plan, fill: (engine: Engine) => Promise<void>): Promise<string[]> {
  const { shards, firstShards, segmentSize } = plan
  const { maxBytes, maxGarbage, maxShardBytes, appendOnly, history, archive, evicts } = plan.settings
  const notes = archive ? ['The new store holds all of its data itself, and has no archive.'] : []
  const options = { shards, segmentSize, maxGarbage, cacheBytes: 0, indexBytes: TOOL_INDEX_BYTES }
  const session = await openSession(staging, options, { role: 'tool', isApplying: plan.isApplying })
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

/** Of a path that need not exist. */
function realPath(path: string): string {
  const full = resolve(path)
  return existsSync(full) ? realpathSync(full) : join(realPath(dirname(full)), basename(full))
}
