// Cuts text at LF, CRLF and CR, and keeps those as they are.
import { MiB } from '../../format/limits.js'

/** Room for the largest value in base64, and well within the longest string that Node can hold. */
const MAX_RECORD_CHARS = 344 * MiB

export function checkLength(text: string): string {
  if (text.length <= MAX_RECORD_CHARS) return text
  throw new Error('It is longer than the limit of 344 MiB.')
}

export const endsLine = (piece: string): boolean => piece.endsWith('\n') || piece.endsWith('\r')

/** Each piece lies within one line. A line may have any length, so it may come in several. */
export async function* piecesOf(texts: AsyncIterable<string>): AsyncGenerator<string> {
  /** It ends in a CR, which an LF may yet follow. */
  let held = ''
  try {
    for await (const text of texts) {
      const pieces: string[] = (held + text).match(/[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n/g) ?? []
      held = pieces.at(-1)?.endsWith('\r') ? pieces.pop()! : ''
      yield* pieces
    }
  } finally {
    if (held !== '') yield held
  }
}

export async function* wholeLines(pieces: AsyncIterable<string>): AsyncGenerator<string> {
  let line = ''
  for await (const piece of pieces) {
    line = checkLength(line + piece)
    if (!endsLine(piece)) continue
    yield line
    line = ''
  }
  if (line !== '') yield line
}
