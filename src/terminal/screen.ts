const ENTER = '\x1b[?1049h\x1b[?25l\x1b[?7l'
const LEAVE = '\x1b[?7h\x1b[?25h\x1b[?1049l'
const HOME = '\x1b[H'
const CLEAR_LINE = '\x1b[2K'
const CLEAR_BELOW = '\x1b[J'

export interface Screen {
  /** Replaces what is shown. What does not fit is cut off. */
  draw(lines: readonly string[]): void
  /** Gives the terminal back as it was. */
  close(): void
}

export const canDrawScreen = (): boolean => process.stdout.isTTY === true && process.env.TERM !== 'dumb'

/** Takes over the terminal: its alternate screen, without cursor or wrapping. Ctrl-C comes to `onKey` as '\x03'. */
export function openScreen(onKey: (key: string) => void, onResize: () => void): Screen {
  const { stdin, stdout } = process
  const onData = (typed: Buffer): void => [...typed.toString()].forEach(onKey)
  const close = (): void => {
    process.off('exit', close)
    if (stdin.isTTY) stdin.setRawMode(false).off('data', onData).pause()
    stdout.off('resize', onResize).write(LEAVE)
  }
  process.on('exit', close)
  if (stdin.isTTY) stdin.setRawMode(true).on('data', onData)
  stdout.on('resize', onResize).write(ENTER)
  const draw = (lines: readonly string[]): void => {
    const shown = lines.slice(0, stdout.rows || undefined).map((line) => CLEAR_LINE + line)
    stdout.write(HOME + shown.join('\n') + CLEAR_BELOW)
  }
  return { draw, close }
}
