import { UsageError } from './failure.js'

// yargs fills no positional from after `--`, drops a lone `-`, takes a last `help` for a request for help, and strips
// the quotes from `--option="text"`. All are fair keys and file names, so they cross the parser behind a NUL,
// which no real argument can hold.
const SHIELD = '\0'

export function shieldWords(words: readonly string[]): string[] {
  if (words[0] === '--get-yargs-completions') return [...words]
  const end = words.includes('--') ? words.indexOf('--') : words.length
  const shield = (word: string, at: number): string =>
    word === '-' || (word === 'help' && at > 0) ? SHIELD + word : word.replace(/^--[\w-]+=(?=["'-])/, `$&${SHIELD}`)
  return [...words.slice(0, end).map(shield), ...words.slice(end + 1).map((word) => SHIELD + word)]
}

/** yargs gives each option under two names: `max-bytes` and `maxBytes`. */
const plain = (name: string): string => name.replaceAll('-', '').toLowerCase()

function unshield(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(unshield)
  return typeof value === 'string' && value.startsWith(SHIELD) ? value.slice(1) : value
}

/** Undoes `shieldWords`. Of an option that takes one value and was given several, the last counts. */
export function restoreWords(args: Record<string, unknown>, listNames: readonly string[]): void {
  const lists = new Set(['_', ...listNames].map(plain))
  for (const [name, value] of Object.entries(args)) {
    args[name] = unshield(Array.isArray(value) && !lists.has(plain(name)) ? value.at(-1) : value)
  }
}

/** yargs takes `--flag=yes` for false, as it does every word but `true`. */
export function readAnswers(args: Record<string, unknown>, words: readonly string[], flags: readonly string[]): void {
  for (const word of words.includes('--') ? words.slice(0, words.indexOf('--')) : words) {
    const [, flag, answer] = /^--([\w-]+)=(.*)$/.exec(word) ?? []
    if (flag === undefined || !flags.map(plain).includes(plain(flag))) continue
    const isYes = /^(true|yes|on|1)$/i.test(answer)
    if (!isYes && !/^(false|no|off|0|)$/i.test(answer)) throw new UsageError(`--${flag}: "${answer}" is not yes or no.`)
    for (const name of Object.keys(args)) if (plain(name) === plain(flag)) args[name] = isYes
  }
}
