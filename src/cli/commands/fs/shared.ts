import type { CopyOptions, CopyReport } from '../../../files/copying.js'
import { Files } from '../../../files/files.js'
import { volumeOf, type Volume } from '../../../files/volume.js'
import { openSession } from '../../../session/open-session.js'
import type { Engine } from '../../../store/engine.js'
import { unescapeText } from '../../../terminal/escape.js'
import { startProgress } from '../../../terminal/progress.js'
import { counted, formatSize } from '../../../terminal/units.js'
import { reportFailure, UsageError } from '../../failure.js'
import { write } from '../../output.js'
import { attend } from '../../waiting.js'
import { joinStore } from '../../writing.js'

type Work<T> = (fs: Files, volume: Volume, engine: Engine) => Promise<T>

export const pathArgument = (describe: string) => ({ type: 'string', demandOption: true, describe }) as const
export const PATHS = { ...pathArgument('Paths in the store'), array: true } as const

export const ESCAPED_FLAG = {
  type: 'boolean',
  describe: 'Paths in the store are written as they are printed, with \\n and \\xff',
} as const

/** Looks at the tree as it is now, without a lock. */
export async function reading<T>(directory: string, work: Work<T>): Promise<T> {
  const session = await openSession(directory, { readOnly: true })
  return volumeOf(session.engine)
    .fixed((volume) => work(new Files(volume), volume, session.engine))
    .finally(() => session.close())
}

/** Has the store for the length of `work`, as its owner or as a client. */
export async function writing<T>(directory: string, options: { createIfMissing: boolean }, work: Work<T>): Promise<T> {
  const session = await joinStore(directory, options)
  try {
    const volume = volumeOf(session.engine)
    return await work(new Files(volume), volume, session.engine)
  } finally {
    await session.close()
  }
}

/** Each name in a path is taken as it is typed if there is such a file, and else as `fs ls` prints it, if there is that. */
export async function pathIn(fs: Files, typed: string): Promise<string | Buffer> {
  if (!typed.includes('\\')) return typed
  const exists = (path: Buffer): Promise<boolean> =>
    fs.lstat(path).then(
      () => true,
      () => false,
    )
  let path = Buffer.alloc(0)
  for (const part of typed.split(/(?=\/)/)) {
    const [literal, printed] = [Buffer.from(part), unescapeText(part) ?? Buffer.from(part)].map((name) =>
      Buffer.concat([path, name]),
    )
    path = !(await exists(literal)) && (await exists(printed)) ? printed : literal
  }
  return path
}

/** The path for a command that writes, which never chooses between the two readings. */
export async function pathToChange(fs: Files, typed: string, escaped?: boolean): Promise<string | Buffer> {
  if (escaped) {
    const path = unescapeText(typed)
    if (path) return path
    throw new UsageError(`"${typed}" is not escaped: write a backslash as two.`)
  }
  if (Buffer.from(await pathIn(fs, typed)).equals(Buffer.from(typed))) return typed
  throw new UsageError(`"${typed}" has a name that exists only as "fs ls" prints it. For that one, add --escaped.`)
}

/** Changes each path. As with rm and mkdir, one that fails does not keep the others from their turn. */
export function changeEach(
  fs: Files,
  { paths: typedPaths, escaped }: { paths: string[]; escaped?: boolean },
  change: (path: string | Buffer) => Promise<unknown>,
): Promise<void> {
  let done = 0
  const soFar = (): string =>
    `${done} of ${counted(typedPaths.length, 'path')} had their turn; run it again for the rest.`
  return attend({ soFar }, async () => {
    for (const typed of typedPaths) {
      await pathToChange(fs, typed, escaped).then(change).catch(reportFailure)
      done++
    }
  })
}

export async function printFile(fs: Files, typed: string): Promise<void> {
  const path = await pathIn(fs, typed)
  if ((await fs.stat(path)).isDirectory()) throw new Error(`${typed} is a directory. List it with "fs ls".`)
  for await (const chunk of fs.createReadStream(path)) await write(chunk as Buffer)
}

export function withProgress(copy: (options: CopyOptions) => Promise<CopyReport>): Promise<CopyReport> {
  const progress = startProgress('Copying')
  let whole: CopyReport | undefined
  const onProgress: CopyOptions['onProgress'] = (done, total, report) => {
    whole = report
    progress.update(done, total)
  }
  const soFar = (): string =>
    whole?.files ? `${describeCopy(whole)[0]} Each file is whole; run it again for the rest.` : ''
  return attend({ soFar, stopsItself: true }, (signal) => copy({ signal, onProgress })).finally(() => progress.stop())
}

export function describeCopy({ files, directories, symlinks, bytes }: CopyReport): string[] {
  const parts = [`${counted(files, 'file')} (${formatSize(bytes)})`]
  if (directories > 0) parts.push(counted(directories, 'directory', 'directories'))
  if (symlinks > 0) parts.push(counted(symlinks, 'symbolic link'))
  return [`Copied ${parts.join(', ')}.`]
}
