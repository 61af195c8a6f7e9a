import { once } from 'node:events'
import { escapeControls, safeJson } from '../terminal/escape.js'

const BATCH_CHARS = 64 * 1024

let hasWritten = false

/** Whether anything has gone to standard output. */
export const hasPrinted = (): boolean => hasWritten

/** Writes to standard output as it is, and waits while the reader is behind. */
export async function write(data: string | Uint8Array): Promise<void> {
  hasWritten = true
  if (!process.stdout.write(data)) await once(process.stdout, 'drain')
}

export function print(line: string): Promise<void> {
  return write(`${line}\n`)
}

type Texts = Iterable<string> | AsyncIterable<string>

/** Streams any amount of text, with `ending` after each piece. What came before a failure is still printed. */
export async function printPieces(pieces: Texts, ending = ''): Promise<void> {
  let batch = ''
  try {
    for await (const piece of pieces) {
      batch += piece + ending
      if (batch.length < BATCH_CHARS) continue
      await write(batch)
      batch = ''
    }
  } finally {
    await write(batch)
  }
}

export const printLines = (lines: Texts): Promise<void> => printPieces(lines, '\n')

/** In pieces, so that its lists may be longer than a string can be. A list may be a generator. */
export async function printJson(value: unknown): Promise<void> {
  await printPieces(jsonPieces(value, process.stdout.isTTY ? '\n' : ''))
  await write('\n')
}

const isList = (value: object): value is Iterable<unknown> => Symbol.iterator in value

/** `margin` starts each line, or is empty for JSON on one line. An item of a list is one piece. */
function* jsonPieces(value: unknown, margin: string): Generator<string, void, void> {
  const whole = (part: unknown, at: string): string => safeJson(part, at ? 2 : undefined).replaceAll('\n', at)
  if (typeof value !== 'object' || value === null || 'toJSON' in value) return yield whole(value, margin)
  const inner = margin && `${margin}  `
  let count = 0
  yield isList(value) ? '[' : '{'
  if (isList(value)) for (const item of value) yield `${count++ ? ',' : ''}${inner}${whole(item ?? null, inner)}`
  else {
    for (const name of Object.keys(value)) {
      const field = (value as Record<string, unknown>)[name]
      if (field === undefined) continue
      yield `${count++ ? ',' : ''}${inner}${safeJson(name)}:${margin && ' '}`
      yield* jsonPieces(field, inner)
    }
  }
  yield (count ? margin : '') + (isList(value) ? ']' : '}')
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
