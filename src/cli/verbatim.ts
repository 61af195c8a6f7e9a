import { UsageError } from './failure.js'

// yargs fills no positional from after `--`, drops a lone `-`, takes a last `help` for a request for help, and strips
// the quotes from `--option="text"`. All are fair keys and file names, so they cross the parser behind a NUL,
// which no real argument can hold.
const SHIELD = '\0'

export function shieldWords(words: readonly string[]): string[] {
  if (words[0] === '--get-yargs-completions') return [...words]
  const end = beforeDashes(words).length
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

/** Node puts U+FFFD in place of an argument's bytes that are not UTF-8, so different arguments would become one. */
export function refuseLostBytes(words: readonly string[]): void {
  const word = words.find((each) => each.includes('\ufffd'))
  if (word === undefined) return
  throw new UsageError(
    `"${word.replaceAll('\ufffd', '?')}" is not valid UTF-8. Give a key with --hex or --escaped, ` +
      'a path in the store with --escaped, and a value on standard input.',
  )
}

const MAY_BE_EMPTY = ['key', 'keys', 'value']
const WHAT_EMPTY_MAY_MEAN: Record<string, string> = {
  table: ' For the default table, leave it out.',
  prefix: ' For every key, leave it out; "delete" then needs --all.',
}

/**
 * An empty word is what a shell makes of a variable that is not set. As a prefix it would mean every key, as a table the
 * default one, and as a directory the current one. An empty key or value stands for nothing but itself.
 */
export function refuseEmptyWords(args: Record<string, unknown>, textNames: readonly string[]): void {
  for (const name of textNames) {
    // yargs makes false of --no-NAME.
    if (![args[name]].flat().some((word) => word === false || (word === '' && !MAY_BE_EMPTY.includes(name)))) continue
    throw new UsageError(`The argument "${name}" is empty. Is a variable not set?${WHAT_EMPTY_MAY_MEAN[name] ?? ''}`)
  }
}

/** Of these, the last may choose other keys, or more, than the first did. */
export function refuseRepeats(words: readonly string[], names: readonly string[]): void {
  const options = beforeDashes(words).map((word) => word.split('=')[0])
  const name = names.find((each) => options.indexOf(`--${each}`) !== options.lastIndexOf(`--${each}`))
  if (name !== undefined) throw new UsageError(`--${name} is given twice. Give it once.`)
}

const beforeDashes = (words: readonly string[]): readonly string[] =>
  words.includes('--') ? words.slice(0, words.indexOf('--')) : words

/** yargs takes `--flag=yes` for false, as it does every word but `true`. */
export function readAnswers(args: Record<string, unknown>, words: readonly string[], flags: readonly string[]): void {
  for (const word of beforeDashes(words)) {
    const [, flag, answer] = /^--([\w-]+)=(.*)$/.exec(word) ?? []
    if (flag === undefined || !flags.map(plain).includes(plain(flag))) continue
    const isYes = /^(true|yes|on|1)$/i.test(answer)
    if (!isYes && !/^(false|no|off|0)$/i.test(answer)) throw new UsageError(`--${flag}: "${answer}" is not yes or no.`)
    for (const name of Object.keys(args)) if (plain(name) === plain(flag)) args[name] = isYes
  }
}
