// Copies a file or a tree out of the store, and writes nothing outside the target:
// - a name that could climb out is refused before anything is written;
// - a directory is entered only after lstat has shown that it is no link;
// - files and links are made under a fresh name and renamed, which replaces a link and never follows it.
import { randomUUID } from 'node:crypto'
import * as host from 'node:fs'
import { open } from 'node:fs/promises'
import { posix } from 'node:path'
import { SegstoreError } from '../errors.js'
import { toPath } from './arguments.js'
import { STEP_BYTES } from './blocks.js'
import { readAt } from './content.js'
import { bytesOf, copyAll, destinationOf, timesOf } from './copying.js'
import type { Copier, CopyOptions, CopyReport, Item } from './copying.js'
import { entryPages } from './directories.js'
import { call } from './errors.js'
import { loadInode } from './inodes.js'
import { BLOCK_BYTES, blockOf, blockRange, BLOCKS, blocksFor, isDirectory, textOf } from './layout.js'
import type { Inode, RawName } from './layout.js'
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
    const destination = destinationOf(from, plan[0], toPath(target), existing)
    host.mkdirSync(bytesOf(posix.dirname(destination.path)), { recursive: true })
    return copyAll(plan, destination, copierFrom(volume), options)
  })
}

async function planOf(volume: Volume, top: Inode): Promise<StoredItem[]> {
  const plan: StoredItem[] = [{ ...top, below: '' }]
  const seen = new Set([top.ino])
  for (const directory of plan) {
    if (!isDirectory(directory)) continue
    for await (const page of entryPages(volume, directory.ino)) {
      for (const { name, ino } of page) {
        if (!isValidName(name) || seen.has(ino)) throw damaged(name)
        seen.add(ino)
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
  return {
    directory(_, to) {
      if (!host.lstatSync(to, { throwIfNoEntry: false })?.isDirectory()) host.mkdirSync(to, 0o700)
    },
    symlink: (item, to) =>
      replace(to, (draft) => {
        host.symlinkSync(bytesOf(item.target), draft)
        host.lutimesSync(draft, ...timesOf(item))
      }),
    file: (item, to, reached) => replace(to, (draft) => writeOut(volume, item, draft, reached)),
    setModeAndTimes(item, to) {
      // Owners are not kept, so set-user-ID and set-group-ID would lend a file the rights of whoever copies it.
      host.chmodSync(to, item.mode & (isDirectory(item) ? 0o7777 : 0o1777))
      host.utimesSync(to, ...timesOf(item))
    },
  }
}

async function replace(path: Buffer, make: (draft: Buffer) => Promise<void> | void): Promise<void> {
  const old = host.lstatSync(path, { throwIfNoEntry: false })
  if (old && !old.isFile() && !old.isSymbolicLink()) {
    throw new Error(`${path.toString()} is in the way, and is not a file. Choose another target.`)
  }
  const draft = bytesOf(`${posix.dirname(toPath(path))}/.segstore-${randomUUID()}`)
  try {
    await make(draft)
    host.renameSync(draft, path)
  } catch (error) {
    host.rmSync(draft, { force: true })
    throw error
  }
}

/** Holes are skipped, so a sparse file stays sparse and costs only its blocks. */
async function writeOut(volume: Volume, inode: Inode, path: Buffer, reached: (at: number) => void): Promise<void> {
  const file = await open(path, 'wx', 0o600)
  try {
    await file.truncate(inode.size)
    const buffer = Buffer.allocUnsafe(Math.min(inode.size, STEP_BYTES))
    for (let run = await nextRun(volume, inode, 0); run; run = await nextRun(volume, inode, run.end)) {
      const position = run.first * BLOCK_BYTES
      const length = await readAt(volume, inode.ino, buffer.subarray(0, (run.end - run.first) * BLOCK_BYTES), position)
      for (let done = 0; done < length;) {
        done += (await file.write(buffer, done, length - done, position + done)).bytesWritten
      }
      reached(position + length)
    }
  } finally {
    await file.close()
  }
}

/** The next blocks with no hole among them, a step's worth at most. */
function nextRun(volume: Volume, inode: Inode, from: number): Promise<{ first: number; end: number } | undefined> {
  return volume.read((reader) => {
    const range = blockRange(inode.content, from, blocksFor(inode.size))
    const blocks = reader.scan(BLOCKS, range, STEP_BYTES / BLOCK_BYTES).map(({ key }) => blockOf(key))
    const run = blocks.filter((block, at) => block === blocks[0] + at)
    return run.length > 0 ? { first: run[0], end: run[0] + run.length } : undefined
  })
}
