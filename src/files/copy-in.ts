// Copies a file or a tree of the machine into the store. Each file arrives whole or not at all.
import { closeSync, lstatSync, openSync, readdirSync, readFileSync, readlinkSync } from 'node:fs'
import { open } from 'node:fs/promises'
import { posix } from 'node:path'
import { hasCode } from '../errors.js'
import { identityAt } from '../io/identity.js'
import { toFlags, toPath } from './arguments.js'
import { STEP_BYTES } from './blocks.js'
import { toArgument, copyAll, destinationOf, timesOf, typeOf } from './copying.js'
import type { Copier, CopyOptions, CopyReport, Item, Path } from './copying.js'
import { call, unlessMissing } from './errors.js'
import { Files } from './files.js'
import { fromHostPath } from './host-paths.js'
import { BLOCK_BYTES, PERMISSION_BITS, S_IFDIR, S_IFLNK, S_IFREG, textOf, type RawName } from './layout.js'
import type { Volume } from './volume.js'
import { replaceFile, type Piece } from './whole-file.js'

const ZERO_BLOCK = Buffer.alloc(BLOCK_BYTES)

interface SourceItem extends Item {
  readonly sparse: boolean
}

export interface Survey {
  readonly source: RawName
  readonly plan: SourceItem[]
  /** Devices, pipes and sockets, which a store cannot hold. */
  readonly skipped: string[]
  /** What this user may not read, below the top. */
  readonly unreadable: string[]
}

/** Lists what is to be copied. The store's own directory is left out, or the copy would feed on itself. */
export function survey(sourcePath: string, storeDirectory: string): Survey {
  const source = fromHostPath(sourcePath)
  const store = identityAt(storeDirectory)
  const found: Survey = { source, plan: [], skipped: [], unreadable: [] }
  const visit = (below: RawName): void => {
    const path = toArgument(source + below)
    const { mode, size, blocks, atimeMs, mtimeMs } = lstatSync(path)
    if (store !== undefined && typeOf({ mode }) === S_IFDIR && identityAt(path) === store) return
    if (![S_IFREG, S_IFDIR, S_IFLNK].includes(typeOf({ mode }))) return void found.skipped.push(textOf(source + below))
    if (typeOf({ mode }) === S_IFREG) closeSync(openSync(path, 'r'))
    const names = typeOf({ mode }) === S_IFDIR ? readdirSync(path, 'latin1').sort() : []
    found.plan.push({ below, mode, size, atimeMs, mtimeMs, sparse: blocks * 512 < size })
    for (const name of names) visitIfAllowed(`${below}/${name}`)
  }
  const visitIfAllowed = (below: RawName): void => {
    try {
      visit(below)
    } catch (error) {
      if (!hasCode(error, 'EACCES', 'EPERM')) throw error
      found.unreadable.push(textOf(source + below))
    }
  }
  visit('')
  if (found.unreadable.length > 0) found.plan[0] = { ...found.plan[0], isPartial: true }
  if (found.plan.length > 0) return found
  throw new Error(`Cannot copy ${sourcePath}: give a file, a link, or a directory other than the store's own.`)
}

export async function copyIn(
  volume: Volume,
  found: Survey,
  target: string | Buffer,
  options: CopyOptions,
): Promise<CopyReport> {
  const fs = new Files(volume)
  const destination = destinationOf(found.source, found.plan[0], toPath(target), await unlessMissing(fs.stat(target)))
  await fs.mkdir(toArgument(posix.dirname(destination.path)), { recursive: true })
  return copyAll(found.plan, destination, copierInto(volume, fs, found.source), options)
}

function copierInto(volume: Volume, fs: Files, source: RawName): Copier<SourceItem> {
  const pathOf = (item: Item): Path => toArgument(source + item.below)
  return {
    async directory(_, to) {
      if (!(await unlessMissing(fs.lstat(to)))?.isDirectory()) await fs.mkdir(to)
    },
    async symlink(item, to) {
      const target = toArgument(fromHostPath(readlinkSync(pathOf(item), 'buffer')))
      await fs.rm(to, { force: true })
      await fs.symlink(target, to)
      await fs.lutimes(to, ...timesOf(item))
    },
    async file(item, to, reached) {
      const content = item.size <= STEP_BYTES ? readFileSync(pathOf(item)) : piecesOf(pathOf(item), item, reached)
      if ((await unlessMissing(fs.lstat(to)))?.isSymbolicLink()) await fs.unlink(to)
      const opening = { path: toPath(to), flags: toFlags('w'), permissions: item.mode & PERMISSION_BITS }
      await call('open', [opening.path], () => replaceFile(volume, opening, content))
    },
    async setModeAndTimes(item, to) {
      await Promise.all([fs.chmod(to, item.mode), fs.utimes(to, ...timesOf(item))])
    },
  }
}

async function* piecesOf(path: Path, item: SourceItem, reached: (position: number) => void): AsyncGenerator<Piece> {
  const file = await open(path)
  try {
    const buffer = Buffer.allocUnsafe(STEP_BYTES)
    for (let position = 0; ; reached(position)) {
      const bytes = buffer.subarray(0, (await file.read(buffer, 0, STEP_BYTES, position)).bytesRead)
      // The last piece is empty, and gives the file its size even if it ends in a hole.
      yield* item.sparse && bytes.length > 0 ? withoutZeroBlocks(position, bytes) : [{ position, bytes }]
      if (bytes.length === 0) return
      position += bytes.length
    }
  } finally {
    await file.close()
  }
}

function* withoutZeroBlocks(position: number, bytes: Buffer): Generator<Piece> {
  for (let start = 0, end = 0; start < bytes.length; start = end += BLOCK_BYTES) {
    while (end < bytes.length && !ZERO_BLOCK.equals(bytes.subarray(end, end + BLOCK_BYTES))) end += BLOCK_BYTES
    if (end > start) yield { position: position + start, bytes: bytes.subarray(start, end) }
  }
}
