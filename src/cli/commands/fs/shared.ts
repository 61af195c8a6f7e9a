import type { CopyOptions, CopyReport } from '../../../files/copying.js'
import { Files } from '../../../files/files.js'
import { volumeOf, type Volume } from '../../../files/volume.js'
import { openSession } from '../../../session/open-session.js'
import { startProgress } from '../../../terminal/progress.js'
import { counted, formatSize } from '../../../terminal/units.js'
import { interruption } from '../../command.js'

type Work<T> = (fs: Files, volume: Volume) => Promise<T>

export const pathArgument = (describe: string) => ({ type: 'string', demandOption: true, describe }) as const
export const PATHS = { ...pathArgument('Paths in the store'), array: true } as const

/** Looks at the tree as it is now, without a lock. */
export async function reading<T>(directory: string, work: Work<T>): Promise<T> {
  const session = await openSession(directory, { readOnly: true })
  return volumeOf(session.engine)
    .fixed((volume) => work(new Files(volume), volume))
    .finally(() => session.close())
}

/** Owns the store for the length of `work`. */
export async function writing<T>(directory: string, options: { createIfMissing: boolean }, work: Work<T>): Promise<T> {
  const session = await openSession(directory, options, { role: 'tool' })
  try {
    const volume = volumeOf(session.engine)
    return await work(new Files(volume), volume)
  } finally {
    await session.close()
  }
}

export function withProgress(copy: (options: CopyOptions) => Promise<CopyReport>): Promise<CopyReport> {
  const progress = startProgress('Copying')
  const options: CopyOptions = { signal: interruption(), onProgress: (done, total) => progress.update(done, total) }
  return copy(options).finally(() => progress.stop())
}

export function describeCopy({ files, directories, symlinks, bytes }: CopyReport): string[] {
  const parts = [`${counted(files, 'file')} (${formatSize(bytes)})`]
  if (directories > 0) parts.push(counted(directories, 'directory', 'directories'))
  if (symlinks > 0) parts.push(counted(symlinks, 'symbolic link'))
  return [`Copied ${parts.join(', ')}.`]
}
