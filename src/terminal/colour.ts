import picocolors from 'picocolors'

export type Colours = ReturnType<typeof picocolors.createColors>

// picocolors' own test would also colour a pipe whenever CI is set.
function wantsColour(stream: NodeJS.WriteStream): boolean {
  const { NO_COLOR, FORCE_COLOR, TERM } = process.env
  if (NO_COLOR) return false
  if (FORCE_COLOR) return FORCE_COLOR !== '0'
  return stream.isTTY === true && TERM !== 'dumb'
}

/** Colours for standard output. They do nothing in a pipe, or under NO_COLOR. */
export const colours: Colours = picocolors.createColors(wantsColour(process.stdout))
