// Every restore, copy and repair builds its store in a directory inside the final one, and moves it up once it is whole.
// While that inner directory is there, files without a checkpoint are leftovers: `open` refuses them, and the next
// attempt removes them. So work that is cut short leaves no store, and a follower keeps its own until the next is ready.
import { join } from 'node:path'
import { invalid, SegstoreError } from '../errors.js'
import type { Disk } from '../io/disk.js'
import { platform } from '../io/platform.js'
import { CHECKPOINT_NAMES, isLitter, PLACES_NAME, STAGING_NAME, surveyDirectory, syncAncestors } from './directory.js'
import { STUBS_DIRECTORY } from './stubs.js'

const INDEX_NAME = 'index'

export const stagingOf = (directory: string): string => join(directory, STAGING_NAME)

export function checkVacant(disk: Disk, directory: string): void {
  const contents = surveyDirectory(disk, directory)
  if (!contents || (contents.isUnfinished && contents.foreign.length === 0)) return
  if (disk.list(directory).every((name) => name === platform.lockFile || isLitter(name))) return
  throw invalid(`${JSON.stringify(directory)} is not empty. Name a new or empty directory.`)
}

/**
 * Makes the directory if need be, and there the store that `build` leaves in `staging`, whole or not at all.
 * It belongs to the user of `usersStore`.
 */
export async function buildInVacant<T>(
  disk: Disk,
  directory: string,
  build: (staging: string) => Promise<T>,
  usersStore = directory,
): Promise<T> {
  checkVacant(disk, directory)
  disk.makeDirectory(directory, 'new store')
  const lock = await disk.tryLock(directory)
  if (!lock) throw new SegstoreError('SEGSTORE_LOCKED', `Another process is using ${directory}. Name a new directory.`)
  try {
    checkVacant(disk, directory)
    const built = await stage(disk, directory, build, usersStore)
    await install(disk, directory)
    return built
  } finally {
    lock.release()
    if (disk.list(directory).join() === platform.lockFile) disk.remove(join(directory, platform.lockFile))
  }
}

/** Has `build` make a store in the staging directory, and removes that if it fails. Hold the lock of `directory`. */
export async function stage<T>(
  disk: Disk,
  directory: string,
  build: (staging: string) => Promise<T>,
  usersStore = directory,
): Promise<T> {
  const staging = stagingOf(directory)
  await clearUnfinished(disk, directory)
  disk.makeDirectory(staging, { store: usersStore })
  try {
    await disk.syncDirectory(directory)
    return await build(staging)
  } catch (error) {
    disk.removeTree(staging)
    throw error
  }
}

/** Puts the staged store in place of any in `directory`. Checkpoints go first and come last, so no mixture opens. */
export async function install(disk: Disk, directory: string): Promise<void> {
  const staging = stagingOf(directory)
  const moveUp = (name: string): void => disk.rename(join(staging, name), join(directory, name))
  await removeAll(disk, directory, surveyDirectory(disk, directory)!.checkpoints)
  await removeAll(disk, directory, dataIn(disk, directory))
  for (const names of [dataIn(disk, staging), CHECKPOINT_NAMES]) {
    names.forEach(moveUp)
    await disk.syncDirectory(directory)
  }
  await syncAncestors(disk, directory)
  await removeAll(disk, directory, [STAGING_NAME])
}

/** Removes what was cut short. The staging directory goes last, as it is the sign that the rest may go. Hold the lock. */
export async function clearUnfinished(disk: Disk, directory: string): Promise<void> {
  if (surveyDirectory(disk, directory)!.isUnfinished) await removeAll(disk, directory, dataIn(disk, directory))
  disk.removeTree(stagingOf(directory))
}

/**
 * Removes a staging directory that a kill has left beside a whole store. It may be as large as the store, and would have
 * the shards taken for leftovers if the checkpoints were ever lost. Hold the lock.
 */
export function clearLeftover(disk: Disk, directory: string): void {
  if (disk.list(directory).includes(STAGING_NAME)) disk.removeTree(stagingOf(directory))
}

function dataIn(disk: Disk, directory: string): string[] {
  const others = disk.list(directory).filter((name) => [INDEX_NAME, PLACES_NAME, STUBS_DIRECTORY].includes(name))
  return [...surveyDirectory(disk, directory)!.shards, ...others]
}

async function removeAll(disk: Disk, directory: string, names: readonly string[]): Promise<void> {
  for (const name of names) disk.removeTree(join(directory, name))
  if (names.length > 0) await disk.syncDirectory(directory)
}
