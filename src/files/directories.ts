// Work on directories that takes more than one read or one commit.
import { hasCode } from '../errors.js'
import type { Reader } from '../store/engine.js'
import { Refusal } from './errors.js'
import { decodeEntry, isDirectory, nameRange, NAMES, S_IFDIR, type Entry, type RawName } from './layout.js'
import { create, remove, removableDirectory } from './names.js'
import { entriesAfter, locationsOf } from './scan.js'
import type { Volume } from './volume.js'
import { inodeAt, resolve, type Place } from './walk.js'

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

/** `mkdir -p`. Returns the first directory that it made. */
export async function makeWithParents(volume: Volume, path: RawName, mode: number): Promise<RawName | undefined> {
  const make = async (directory: RawName): Promise<RawName | undefined> => {
    try {
      await volume.change((change) => create(change, directory, mode))
      return directory
    } catch (error) {
      if (!hasCode(error, 'EEXIST')) throw error
      const existing = volume.read((reader) => isDirectory(resolve(reader, directory)))
      if (await (directory === path ? existing : existing.catch(() => false))) return undefined
      throw directory === path ? error : new Refusal('ENOTDIR')
    }
  }
  const makeAll = async (directory: RawName): Promise<RawName | undefined> => {
    try {
      return await make(directory)
    } catch (error) {
      const parentEnd = directory.lastIndexOf('/')
      if (!hasCode(error, 'ENOENT') || parentEnd <= 0) throw error
      const first = await makeAll(directory.slice(0, parentEnd))
      const last = await make(directory)
      return first ?? last
    }
  }
  return makeAll(path)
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
