import { Readable } from 'node:stream'
import { finished } from 'node:stream/promises'
import { toFlags, toPath } from '../../files/arguments.js'
import { STEP_BYTES } from '../../files/blocks.js'
import { call, unlessMissing } from '../../files/errors.js'
import { Files } from '../../files/files.js'
import { saveInode } from '../../files/inodes.js'
import { S_IFMT } from '../../files/layout.js'
import type { Volume } from '../../files/volume.js'
import { resolve } from '../../files/walk.js'
import { type Piece, replaceFile } from '../../files/whole-file.js'
import { escapeText } from '../../terminal/escape.js'
import type { ExportRecord, TreeNode } from '../records.js'

type Next = () => Promise<ExportRecord | undefined>

/** Adds an export's files to a store's tree. Each file arrives whole or not at all. */
export class TreeImport {
  private readonly fs: Files
  private readonly directories: TreeNode[] = []

  constructor(private readonly volume: Volume) {
    this.fs = new Files(volume)
  }

  /** `next` gives the records after `node`. */
  async add(node: TreeNode, next: Next): Promise<void> {
    const { fs } = this
    const existing = await unlessMissing(fs.lstat(node.path))
    if (existing && (existing.isSymbolicLink() || node.type === 'symlink')) await fs.unlink(node.path)
    if (node.type === 'directory') {
      await fs.mkdir(node.path, { recursive: true })
      return void this.directories.push(node)
    }
    if (node.type === 'symlink') await fs.symlink(node.target!, node.path)
    else {
      const opening = { path: toPath(node.path), flags: toFlags('w'), permissions: node.mode }
      const content = await contentOf(node, next)
      await call('open', [opening.path], () => replaceFile(this.volume, opening, content))
    }
    await this.setModeAndTimes(node)
  }

  /** Filling a directory changes its time, so that is set last. */
  async finish(): Promise<void> {
    for (const directory of this.directories.splice(0)) await this.setModeAndTimes(directory)
  }

  /** Not through `utimes`, whose seconds would round the milliseconds. */
  private setModeAndTimes({ path, mode, atimeMs, mtimeMs }: TreeNode): Promise<void> {
    return this.volume.change((change) => {
      const inode = resolve(change.writer, toPath(path), false)
      saveInode(change, { ...inode, mode: (inode.mode & S_IFMT) | mode, atimeMs, mtimeMs })
    })
  }
}

/** Reads past the data of a file that is not stored. */
export async function passOver(node: TreeNode, next: Next): Promise<void> {
  await finished(Readable.from(piecesOf(node, next)).resume())
}

/** A small file without holes is written in one commit. */
async function contentOf(node: TreeNode, next: Next): Promise<Buffer | AsyncIterable<Piece>> {
  if (node.size > STEP_BYTES || node.dataBytes !== node.size) return piecesOf(node, next)
  const content = Buffer.alloc(node.size)
  for await (const { position, bytes } of piecesOf(node, next)) content.set(bytes, position)
  return content
}

async function* piecesOf({ path, size, dataBytes }: TreeNode, next: Next): AsyncGenerator<Piece> {
  const name = `"${escapeText(path)}"`
  for (let left = dataBytes, end = 0; left > 0;) {
    const data = await next()
    if (data?.type !== 'data') throw new Error(`${left} bytes of the file ${name} are missing.`)
    const { offset, bytes } = data
    if (offset < end || bytes.length > Math.min(left, size - offset))
      throw new Error(`It does not fit the file ${name}.`)
    if (bytes.length > 0) yield { position: offset, bytes }
    end = offset + bytes.length
    left -= bytes.length
  }
  // An empty piece gives the file its size, even if it ends in a hole.
  yield { position: size, bytes: Buffer.alloc(0) }
}
