// The calls of node:fs/promises. Most are those of `Files`.
import type { CopyOptions, Mode, OpenMode, PathLike, RmDirOptions, StatOptions } from 'node:fs'
import { encodeName, toOptions, toSwitch, type NameEncoding } from '../arguments.js'
import { fileError, Refusal } from '../errors.js'
import type { ReadFileOptions, WriteFileOptions } from '../files.js'
import { toBigIntStats, type Stats } from '../stats.js'
import { decodeLeniently } from '../text.js'
import type { FileData } from '../whole-file.js'
import type { Call } from '../call-back.js'
import { copyFile, TreeCopy } from './copy.js'
import { Dir } from './dir.js'
import { pathText, rawPath, treePath } from './paths.js'
import type { Tree } from './tree.js'

type AsyncCall = Call<Promise<unknown>>

const SAME_AS_IN_FILES = [
  'access',
  'chmod',
  'lutimes',
  'mkdir',
  'readdir',
  'readlink',
  'realpath',
  'rm',
  'truncate',
  'unlink',
  'utimes',
] as const
const TEMPORARY_NAME_CHARACTERS = 6

export function promisesOf(tree: Tree): Record<string, AsyncCall> {
  const { files, volume } = tree
  const byPath =
    (name: keyof typeof files): AsyncCall =>
    async (path: PathLike, ...rest: unknown[]) =>
      (files[name] as (...args: unknown[]) => unknown)(treePath(path), ...rest)
  const stat =
    (name: 'stat' | 'lstat'): AsyncCall =>
    async (path: PathLike, options?: StatOptions) =>
      inForm(await files[name](treePath(path)), options)
  const write =
    (name: 'writeFile' | 'appendFile'): AsyncCall =>
    async (file: PathLike, data: FileData, options?: WriteFileOptions) => {
      const open = tree.openFile(file, 'write')
      if (!open) return files[name](treePath(file), data, options)
      await open.writeFile(data, options)
      if (options?.flush) await open.sync()
    }
  return {
    ...Object.fromEntries(SAME_AS_IN_FILES.map((name) => [name, byPath(name)])),
    stat: stat('stat'),
    lstat: stat('lstat'),
    writeFile: write('writeFile'),
    appendFile: write('appendFile'),
    async readFile(file: PathLike, options?: ReadFileOptions | BufferEncoding) {
      const [open, all] = [tree.openFile(file, 'read'), toOptions(options)]
      if (open) return open.readFile(all)
      return decodeLeniently(await files.readFile(treePath(file), { ...all, encoding: null }), all.encoding)
    },
    open: async (path: PathLike, flags?: OpenMode, mode?: Mode) =>
      tree.register(await files.open(treePath(path), flags, mode)),
    rename: async (from: PathLike, to: PathLike) => files.rename(treePath(from, 'oldPath'), treePath(to, 'newPath')),
    symlink: async (target: PathLike, path: PathLike) => files.symlink(treePath(target, 'target'), treePath(path)),
    copyFile: async (from: PathLike, to: PathLike, mode?: number) =>
      copyFile(files, volume, rawPath(from, 'src'), rawPath(to, 'dest'), mode),
    cp: async (from: PathLike, to: PathLike, options?: CopyOptions) =>
      new TreeCopy(files, volume, options ?? {}).copy(rawPath(from, 'src'), rawPath(to, 'dest')),
    async rmdir(path: PathLike, options?: RmDirOptions) {
      const isTree = toSwitch('recursive', options?.recursive) && (await files.lstat(treePath(path))).isDirectory()
      await (isTree ? files.rm(treePath(path), { recursive: true }) : files.rmdir(treePath(path)))
    },
    async opendir(path: PathLike, options?: { encoding?: BufferEncoding; recursive?: boolean }) {
      return new Dir(
        pathText(path),
        await files.readdir(treePath(path), { ...toOptions(options), withFileTypes: true }),
      )
    },
    async mkdtemp(prefix: PathLike, options?: { encoding?: NameEncoding }) {
      const { encoding } = toOptions(options)
      const random = process.getBuiltinModule('node:crypto').randomBytes(32).toString('base64').replace(/\W/g, '')
      const path = rawPath(prefix, 'prefix') + random.slice(0, TEMPORARY_NAME_CHARACTERS)
      const made = encodeName(path, encoding)
      await files.mkdir(Buffer.from(path, 'latin1'), 0o700)
      return made
    },
    // Owners are not kept.
    chown: async (path: PathLike) => files.access(treePath(path)),
    lchown: async (path: PathLike) => void (await files.lstat(treePath(path))),
    // As on other file systems that have no hard links. Packages then copy instead.
    async link(from: PathLike, to: PathLike) {
      throw fileError(new Refusal('EPERM'), 'link', rawPath(from, 'existingPath'), rawPath(to, 'newPath'))
    },
  }
}

export const inForm = (stats: Stats, options?: StatOptions | null): object =>
  options?.bigint ? toBigIntStats(stats) : stats
