import { posix } from 'node:path'
import { addAbortSignal } from 'node:stream'
import { toPath } from '../../../files/arguments.js'
import { copyIn, survey } from '../../../files/copy-in.js'
import { toArgument, type CopyReport } from '../../../files/copying.js'
import { unlessMissing } from '../../../files/errors.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../../command.js'
import { EXIT_FAILED, UsageError } from '../../failure.js'
import { isPipe, openInput } from '../../input.js'
import { printResult, warn } from '../../output.js'
import { describeCopy, ESCAPED_FLAG, pathArgument, pathToChange, withProgress, writing } from './shared.js'

type Result = CopyReport & { skipped: string[] }

async function putTree(dir: string, source: string, target: string, escaped?: boolean): Promise<Result> {
  const found = survey(source, dir)
  const report = await writing(dir, { createIfMissing: true }, async (fs, volume) => {
    const path = await pathToChange(fs, target, escaped)
    return withProgress((options) => copyIn(volume, found, path, options))
  })
  for (const path of found.skipped) warn(`Skipped ${path}: a store holds no devices, pipes or sockets.`)
  for (const path of found.unreadable)
    warn(`Skipped ${path}: this user may not read it. Mend that, and run this again.`)
  return { ...report, skipped: [...found.skipped, ...found.unreadable] }
}

async function putPiped(dir: string, source: string, target: string, escaped?: boolean): Promise<Result> {
  const { stream, sizeBytes } = await openInput(source)
  const report = { files: 0, directories: 0, symlinks: 0, bytes: 0 }
  await writing(dir, { createIfMissing: true }, async (fs) => {
    const path = await pathToChange(fs, target, escaped)
    if (target.endsWith('/') || (await unlessMissing(fs.stat(path)))?.isDirectory()) {
      throw new UsageError(`What is piped in has no name, and ${target} is a directory. Give the file's whole path.`)
    }
    await fs.mkdir(toArgument(posix.dirname(toPath(path))), { recursive: true })
    return withProgress(async (options) => {
      async function* chunks(): AsyncGenerator<Buffer> {
        for await (const chunk of addAbortSignal(options.signal!, stream) as AsyncIterable<Buffer>) {
          options.onProgress?.((report.bytes += chunk.length), sizeBytes, report)
          yield chunk
        }
      }
      await fs.writeFile(path, chunks()).catch((error: unknown) => {
        throw options.signal?.aborted ? new Error(`Interrupted. ${target} is as it was.`) : error
      })
      return report
    })
  }).finally(() => stream.destroy())
  return { ...report, files: 1, skipped: [] }
}

export default defineCommand({
  command: 'put <dir> <source> <target>',
  describe: 'Copy a file or a tree into the store, which is created if need be',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('source', pathArgument('A file or directory of this machine, a pipe, or - for standard input'))
      .positional('target', pathArgument('The path of the copy in the store, or a directory there to copy into'))
      .option('escaped', ESCAPED_FLAG)
      .option('json', JSON_FLAG)
      .example('$0 fs put data photos /photos', 'Copy a tree with its modes, times and links')
      .example('pg_dump app | $0 fs put data - /app.sql', 'Store what a program prints'),
  async handler({ dir, source, target, escaped, json }) {
    const result = await (isPipe(source) ? putPiped : putTree)(dir, source, target, escaped)
    if (result.skipped.length > 0) process.exitCode = EXIT_FAILED
    await printResult(json, result, describeCopy)
  },
})
