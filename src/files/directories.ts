// Work on directories that takes more than one read or one commit.
import type { Reader } from '../store/engine.js'
import { Refusal } from './errors.js'
import type { Change } from './inodes.js'
import { decodeEntry, isDirectory, nameRange, NAMES, S_IFDIR, type Entry, type RawName } from './layout.js'
import { create, remove, removableDirectory } from './names.js'
import { entriesAfter, locationsOf } from './scan.js'
import type { Volume } from './volume.js'
import { inodeAt, placeOf, resolve, type Place } from './walk.js'

export async function* entryPages(volume: Volume, directory: number): AsyncGenerator<Entry[]> {
  for (let after = ''; ;) {
    const page = await volume.read((reader) => entriesAfter(reader, directory, after))
    if (page.length === 0) return
    after = page[page.length - 1].name
    yield page
  }
}

/** Each entry with the path of its directory below `path`, level by level. Links to directories are not entered. */
export async function list(volume: Volume, path: RawName, recursive: boolean): Promise<[RawName, Entry][]> {
  const top = await volume.read((reader) => resolve(reader, path))
  if (!isDirectory(top)) throw new Refusal('ENOTDIR')
  const found: [RawName, Entry][] = []
  const directories = [{ below: '', ino: top.ino }]
  for (const { below, ino } of directories) {
    for await (const page of entryPages(volume, ino)) {
      for (const entry of page) {
        found.push([below, entry])
        if (recursive && entry.type === S_IFDIR) directories.push({ below: `${below}${entry.name}/`, ino: entry.ino })
      }
    }
  }
  return found
}

/** As `list`, at once. */
export function listNow(reader: Reader, path: RawName, recursive: boolean): [RawName, Entry][] {
  const top = resolve(reader, path)
  if (!isDirectory(top)) throw new Refusal('ENOTDIR')
  const found: [RawName, Entry][] = []
  const directories = [{ below: '', ino: top.ino }]
  for (const { below, ino } of directories) {
    for (const location of locationsOf(reader, NAMES, nameRange(ino))) {
      const entry = decodeEntry(location.key, reader.read(location))
      found.push([below, entry])
      if (recursive && entry.type === S_IFDIR) directories.push({ below: `${below}${entry.name}/`, ino: entry.ino })
    }
  }
  return found
}

/** `mkdir -p`, in one change. Returns the first directory that it made, or the refusal that stopped it on the way. */
export function makeWithParents(change: Change, path: RawName, mode: number): RawName | Refusal | undefined {
  const { writer } = change
  const missing: RawName[] = []
  for (let directory = path; ;) {
    const refusal = refusalOf(() => placeOf(writer, directory))
    missing.unshift(directory)
    if (refusal?.code !== 'ENOENT' || directory.lastIndexOf('/') <= 0) break
    directory = directory.slice(0, directory.lastIndexOf('/'))
  }
  let first: RawName | undefined
  for (const directory of missing) {
    const refusal = refusalOf(() => create(change, directory, mode))
    if (!refusal) first ??= directory
    else if (refusal.code !== 'EEXIST') return refusal
    else {
      const obstacle = refusalOf(() => {
        if (!isDirectory(resolve(writer, directory))) throw refusal
      })
      if (obstacle) return directory === path ? obstacle : new Refusal('ENOTDIR')
    }
  }
  return first
}

function refusalOf(attempt: () => unknown): Refusal | undefined {
  try {
    attempt()
    return undefined
  } catch (error) {
    if (error instanceof Refusal) return error
    throw error
  }
}

/** Removes from the leaves up, so that a crash leaves a smaller tree and nothing adrift. */
export async function removeTree(volume: Volume, path: RawName): Promise<void> {
  const { place, inode } = await volume.read((reader) => removableDirectory(reader, path))
  await empty(volume, place, inode.ino)
  await removeIfStill(volume, place, inode.ino)
}

async function empty(volume: Volume, at: Place, directory: number): Promise<void> {
  for await (const page of entryPages(volume, directory)) {
    for (const { ino, type } of page) if (type === S_IFDIR) await empty(volume, at, ino)
    await Promise.all(page.map(({ name, ino }) => removeIfStill(volume, { ...at, directory, name }, ino)))
  }
}

async function removeIfStill(volume: Volume, place: Place, ino: number): Promise<void> {
  const orphan = await volume.removal((change) => {
    const inode = inodeAt(change.writer, place)
    return inode?.ino === ino ? remove(change, volume, place, inode) : undefined
  })
  await volume.adopt(orphan)
}
