// Copies a file or a tree out of the store, and writes nothing outside the target:
// - a name that could climb out is refused before anything is written;
// - a directory is entered only after lstat has shown that it is no link;
// - files and links are made under a fresh name and renamed, which replaces a link and never follows it.
import { randomUUID } from 'node:crypto'
import * as host from 'node:fs'
import { open } from 'node:fs/promises'
import { posix } from 'node:path'
import { SegstoreError } from '../errors.js'
import { whenNotBusy } from '../io/busy.js'
import { PRIVATE_DIRECTORY, PRIVATE_FILE } from '../io/modes.js'
import { platform } from '../io/platform.js'
import { toPath } from './arguments.js'
import { toArgument, copyAll, destinationOf, timesOf } from './copying.js'
import type { Copier, CopyOptions, CopyReport, Item, Path } from './copying.js'
import { entryPages } from './directories.js'
import { call } from './errors.js'
import { checkHostName, fromHostPath, WrittenPaths } from './host-paths.js'
import { loadInode } from './inodes.js'
import { isDirectory, textOf } from './layout.js'
import type { Inode, RawName } from './layout.js'
import { NumberMap } from './number-map.js'
import { storedPieces } from './pieces.js'
import type { Volume } from './volume.js'
import { isValidName, resolve } from './walk.js'

type StoredItem = Item & Inode

export function copyOut(
  live: Volume,
  source: string | Buffer,
  target: string,
  options: CopyOptions,
): Promise<CopyReport> {
  return live.fixed(async (volume) => {
    const from = toPath(source)
    const top = await call('lstat', [from], () => volume.read((reader) => resolve(reader, from, false)))
    const plan = await planOf(volume, top)
    const existing = host.lstatSync(target, { throwIfNoEntry: false })
    if (existing?.isSymbolicLink()) throw new Error(`${target} is a symbolic link. Name the place that it leads to.`)
    const destination = destinationOf(from, plan[0], fromHostPath(target), existing)
    if (destination.path !== fromHostPath(target)) checkHostName(posix.basename(from))
    host.mkdirSync(toArgument(posix.dirname(destination.path)), { recursive: true })
    return copyAll(plan, destination, copierFrom(volume), options)
  })
}

async function planOf(volume: Volume, top: Inode): Promise<StoredItem[]> {
  const plan: StoredItem[] = [{ ...top, below: '' }]
  const seen = new NumberMap<true>().set(top.ino, true)
  for (const directory of plan) {
    if (!isDirectory(directory)) continue
    for await (const page of entryPages(volume, directory.ino)) {
      for (const { name, ino } of page) {
        if (!isValidName(name) || seen.has(ino)) throw damaged(name)
        checkHostName(name)
        seen.set(ino, true)
        plan.push({ ...(await volume.read((reader) => loadInode(reader, ino))), below: `${directory.below}/${name}` })
      }
    }
  }
  return plan
}

function damaged(name: RawName): SegstoreError {
  const message = `The store holds the impossible name "${textOf(name)}". Nothing was copied. Run \`segstore check\`.`
  return new SegstoreError('SEGSTORE_CORRUPT', message)
}

function copierFrom(volume: Volume): Copier<StoredItem> {
  const written = new WrittenPaths()
  return {
    directory(_, to) {
      written.claim(to)
      const old = host.lstatSync(to, { throwIfNoEntry: false })
      if (!old?.isDirectory()) host.mkdirSync(to, PRIVATE_DIRECTORY)
      // An earlier copy may have left it read-only. It gets its mode again once it is filled.
      else if (~old.mode & PRIVATE_DIRECTORY) host.chmodSync(to, old.mode | PRIVATE_DIRECTORY)
    },
    symlink: (item, to) =>
      replace(to, written, (draft) => {
        host.symlinkSync(toArgument(item.target), draft)
        host.lutimesSync(draft, ...timesOf(item))
      }),
    file: (item, to, reached) => replace(to, written, (draft) => writeOut(volume, item, draft, reached)),
    setModeAndTimes(item, to) {
      // Owners are not kept, so set-user-ID and set-group-ID would lend a file the rights of whoever copies it.
      host.chmodSync(to, item.mode & (isDirectory(item) ? 0o7777 : 0o1777))
      host.utimesSync(to, ...timesOf(item))
    },
  }
}

async function replace(path: Path, written: WrittenPaths, make: (draft: Path) => Promise<void> | void): Promise<void> {
  written.claim(path)
  const old = host.lstatSync(path, { throwIfNoEntry: false })
  if (old && !old.isFile() && !old.isSymbolicLink()) {
    throw new Error(`${path.toString()} is in the way, and is not a file. Choose another target.`)
  }
  const draft = toArgument(`${posix.dirname(toPath(path))}/.segstore-${randomUUID()}`)
  try {
    await make(draft)
    // Windows does not replace a file that is read-only.
    if (platform.hasDosPaths && old?.isFile() && ~old.mode & PRIVATE_FILE) host.chmodSync(path, PRIVATE_FILE)
    whenNotBusy(() => host.renameSync(draft, path))
  } catch (error) {
    host.rmSync(draft, { force: true })
    throw error
  }
}

/** Holes are skipped, so a sparse file stays sparse and costs only its blocks. */
async function writeOut(volume: Volume, inode: Inode, path: Path, reached: (at: number) => void): Promise<void> {
  const file = await open(path, 'wx', PRIVATE_FILE)
  try {
    await file.truncate(inode.size)
    for await (const { position, bytes } of storedPieces(volume, inode)) {
      for (let done = 0; done < bytes.length;) {
        done += (await file.write(bytes, done, bytes.length - done, position + done)).bytesWritten
      }
      reached(position + bytes.length)
    }
  } finally {
    await file.close()
  }
}
