// Who may read and write what segstore makes. A new store is its user's alone. After that, the store's own files say how
// open it is, whatever the umask of the process that adds to it: a store that was opened to a group stays so.
import { realpathSync, type Stats, statSync } from 'node:fs'
import { basename, dirname, join, sep } from 'node:path'

export const PRIVATE_FILE = 0o600
export const PRIVATE_DIRECTORY = 0o700
export const SET_GROUP_ID = 0o2000
const [GROUP, OTHERS] = [0o070, 0o007]
const [GROUP_SEARCH, OTHERS_SEARCH, OTHERS_READ] = [0o010, 0o001, 0o004]

/** Every store has one of these, and the application must be able to write it. */
export const CHECKPOINTS = ['checkpoint-a', 'checkpoint-b']
const SUBDIRECTORIES = ['index', 'archived-segments']

export interface Access {
  readonly fileMode: number
  /** The group that the mode is meant for. */
  readonly gid?: number
}

/** On Windows, what is made takes the access list of its directory. */
export const hasUsers = (): boolean => process.geteuid !== undefined

/** The store that a path lies in. */
export function storeAround(path: string): string {
  const [parent, above] = [dirname(path), dirname(dirname(path))]
  const isSubdirectory = SUBDIRECTORIES.includes(basename(parent)) && !isStore(parent) && isStore(above)
  return isSubdirectory ? above : parent
}

const isStore = (directory: string): boolean => CHECKPOINTS.some((name) => lookAt(join(directory, name)))

/** Undefined whatever is wrong with the path: the call that makes the file will say it better. */
export function lookAt(path: string): Stats | undefined {
  try {
    return statSync(path, { throwIfNoEntry: false })
  } catch {
    return undefined
  }
}

/** For a new file at `path`: what all of the store's main files allow, to those who can reach them. */
export function accessOf(store: string, path: string): Access {
  const witnesses = [...CHECKPOINTS, 'shard-000'].flatMap((name) => lookAt(join(store, name)) ?? [])
  if (witnesses.length === 0 || !hasUsers()) return { fileMode: PRIVATE_FILE }
  const { gid } = witnesses[0]
  const modeOf = (stats: Stats): number => (stats.gid === gid ? stats.mode : forAnotherGroup(stats.mode))
  let fileMode = witnesses.reduce((common, stats) => common & modeOf(stats), 0o666)
  for (const directory of fileMode & (GROUP | OTHERS) ? directoriesOnlyAbove(store, path) : []) {
    const directoryMode = modeOf(statSync(directory))
    if (!(directoryMode & GROUP_SEARCH)) fileMode &= ~GROUP
    if (!(directoryMode & OTHERS_SEARCH)) fileMode &= ~OTHERS
  }
  return { fileMode: fileMode | PRIVATE_FILE, gid }
}

/** The directories that guard the store's files and do not guard `path`, such as a private home. */
function* directoriesOnlyAbove(store: string, path: string): Generator<string> {
  const place = lookAt(dirname(path)) ? join(realpathSync(dirname(path)), sep) : ''
  for (let each = realpathSync(store); each !== dirname(each); each = dirname(each)) {
    if (place.startsWith(each + sep)) return
    yield each
  }
}

/** Leaves the group only what everyone has. */
export const forAnotherGroup = (mode: number): number => mode & (~GROUP | ((mode & OTHERS) << 3))

/** Whoever may read the files may search the directory. */
export const directoryModeOf = (fileMode: number): number => fileMode | ((fileMode & 0o444) >> 2)

/** The mode for a new file that tells of `stores` and is no part of them, such as a report. The umask narrows it. */
export function outputMode(path: string, stores: readonly string[]): number {
  return stores.every((store) => accessOf(store, path).fileMode & OTHERS_READ) ? 0o644 : PRIVATE_FILE
}

/**
 * Calls `bind`, whose socket then admits no one who may not write `store`. A socket takes its mode from the umask alone,
 * and a later chmod would leave a moment to connect in. The umask is the whole process's, so this is for commands only.
 */
export function bindPrivately(path: string, store: string | undefined, bind: () => void): void {
  const { fileMode, gid } = store === undefined ? { fileMode: PRIVATE_FILE } : accessOf(store, path)
  const parent = lookAt(dirname(path))
  const socketGid = parent && parent.mode & SET_GROUP_ID ? parent.gid : process.getegid?.()
  const umask = process.umask(GROUP | OTHERS)
  try {
    process.umask(umask | (~(socketGid === gid ? fileMode : forAnotherGroup(fileMode)) & (GROUP | OTHERS)))
    bind()
  } finally {
    process.umask(umask)
  }
}
