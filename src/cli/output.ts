import { once } from 'node:events'
import { escapeControls, safeJson } from '../terminal/escape.js'

const BATCH_CHARS = 64 * 1024

/** Writes to standard output as it is, and waits while the reader is behind. */
export async function write(data: string | Uint8Array): Promise<void> {
  if (!process.stdout.write(data)) await once(process.stdout, 'drain')
}

export function print(line: string): Promise<void> {
  return write(`${line}\n`)
}

/** Streams any number of lines. Those that came before a failure are still printed. */
export async function printLines(lines: Iterable<string> | AsyncIterable<string>): Promise<void> {
  let batch = ''
  try {
    for await (const line of lines) {
      batch += `${line}\n`
      if (batch.length < BATCH_CHARS) continue
      await write(batch)
      batch = ''
    }
  } finally {
    await write(batch)
  }
}

export function printJson(value: unknown): Promise<void> {
  return print(safeJson(value, process.stdout.isTTY ? 2 : undefined))
}

/** The lines of a JSON list too long to hold as one string, without its brackets. */
export function* jsonItems(items: Iterable<unknown>): Generator<string> {
  let previous: string | undefined
  for (const item of items) {
    if (previous !== undefined) yield `${previous},`
    previous = safeJson(item)
  }
  if (previous !== undefined) yield previous
}

/** Prints a command's result: as it is under --json, else as `describe` words it. */
export function printResult<T>(
  json: boolean | undefined,
  result: T,
  describe: (result: T) => Iterable<string>,
): Promise<void> {
  return json ? printJson(result) : printLines(describe(result))
}

/** One line on standard error. */
export function warn(message: string): void {
  process.stderr.write(`segstore: ${escapeControls(message)}\n`)
}
