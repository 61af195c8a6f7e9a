import { realpathSync } from 'node:fs'
import { resolve } from 'node:path'
import { DEFAULT_POLICY, POLICY_NAMES, type PolicyName } from '../src/cleaner/policies.js'
import { boundedOption, integerOption, parsedOption, secondsOption } from '../src/cli/command.js'
import { parserOf, wrongUsage } from '../src/cli/syntax.js'
import { MAX_SEGMENT_ID } from '../src/format/limits.js'
import type { Endpoint } from '../src/servers/listen.js'
import { parseShare, parseSize } from '../src/terminal/units.js'

const MAX_TIMEOUT_MS = 7 * 86_400_000

export type Job = { kind: 'clean' } | { kind: 'coalesce' } | { kind: 'invalidate'; segment: number }

export interface Flags {
  directories: string[]
  /** What to do once, before exiting. Without it, the daemon runs until it is stopped. */
  job?: Job
  foreground: boolean
  /** Started by `cleaner: 'daemon'`: it never opens the store, and it ends when its standard input does. */
  child: boolean
  policy: PolicyName
  segmentsPerPass?: number
  countLiveBytes: boolean
  smallMoves: boolean
  maxBytesPerSecond?: number
  timeoutMs: number
  idleLoad: number
  idleByWrites: boolean
  passesPerReport?: number
  debugLevel: number
  json: boolean
  logFile?: string
  metrics?: Endpoint
}

const flag = (describe: string): { type: 'boolean'; describe: string } => ({ type: 'boolean', describe })

const OPTIONS = {
  segments: { alias: 'n', ...integerOption('-n', 'Segments to clean at a time', { min: 1 }) },
  bytes: { alias: 'b', ...flag("-n counts segments' worth of live bytes to move") },
  timeout: {
    alias: 't',
    ...secondsOption('-t', 'Longest wait between looks (5m)', { min: 10, max: MAX_TIMEOUT_MS }),
  },
  load: {
    alias: 'l',
    ...boundedOption(
      '-l',
      'Below this load average, clean beyond the goal (0.2)',
      {},
      (typed) => parseShare(typed, 1),
      String,
    ),
  },
  'store-idle': { alias: 'f', ...flag("Judge idleness by the store's writes, not by load") },
  small: { alias: 's', ...flag('Move only a few entries in each call') },
  quit: { alias: 'q', ...flag('Clean all that is worth it, then exit') },
  report: { alias: 'r', ...integerOption('-r', 'Print a report every so many passes', { min: 1 }) },
  invalidate: {
    alias: 'i',
    ...integerOption('-i', 'Empty this segment, retire its slot, then exit', { min: 1, max: MAX_SEGMENT_ID }),
  },
  coalesce: { alias: 'c', ...flag('Coalesce fragmented files, then exit') },
  debug: { alias: 'd', type: 'count', describe: 'Debug output, in the foreground; repeat for more' },
  foreground: { alias: 'D', ...flag('Do not detach') },
  mmap: { alias: 'm', ...flag('Does nothing; accepted for compatibility') },
  policy: { choices: POLICY_NAMES, requiresArg: true, describe: 'How victims are chosen (cost-benefit)' },
  'max-rate': parsedOption('--max-rate', 'Most bytes to move a second, such as 20MiB', parseRate),
  json: flag('Log a JSON object a line'),
  'log-file': parsedOption('--log-file', 'Append the log to this file', (typed) => resolve(typed)),
  metrics: parsedOption('--metrics', 'Serve Prometheus metrics on [HOST:]PORT (loopback)', parseEndpoint),
  child: { type: 'boolean', hidden: true },
} as const

function parseRate(typed: string): number {
  const bytesPerSecond = parseSize(typed.replace(/\/ *s(ec)?$/i, ''))
  if (bytesPerSecond === 0) throw new Error('It must be more than 0. Leave it out for no limit.')
  return bytesPerSecond
}

function parseEndpoint(typed: string): Endpoint {
  const [, ipv6, host, port] = /^(?:\[([^\]]+)\]:|([^:]+):)?(\d{1,5})$/.exec(typed) ?? []
  if (!(Number(port) <= 65535)) throw new Error(`"${typed}" is not a port. Write it like 9400 or 0.0.0.0:9400.`)
  return { host: ipv6 ?? host, port: Number(port) }
}

/** Two names for one store count as one. A missing directory is reported later, along with the other faults. */
function canonical(directory: string): string {
  try {
    return realpathSync(directory)
  } catch {
    return resolve(directory)
  }
}

function refuse(message: string): never {
  throw wrongUsage(message, 'segstore-cleanerd')
}

/** yargs takes the unit in `-t5m` for one more flag. */
function withValuesApart(words: readonly string[]): string[] {
  const end = words.includes('--') ? words.indexOf('--') : words.length
  return words.flatMap((word, at) => (at < end && /^(-[a-z]*[tl])([\d.].*)$/i.exec(word)?.slice(1)) || word)
}

/** Gives undefined once it has printed the help or the version. Wrong usage throws a UsageError. */
export function parseFlags(words: readonly string[]): Flags | undefined {
  const args = parserOf('segstore-cleanerd', withValuesApart(words))
    .usage('$0 [options] <dir>...\n\nReclaim the dead space of stores, beside their applications or alone.')
    .epilogue('SIGUSR1 prints a report and SIGUSR2 resets it. The manual is segstore-cleanerd(8).')
    .options(OPTIONS)
    .strictOptions()
    .fail(refuse)
    .parseSync()
  if (args.help || args.version) return undefined

  if (args._.length === 0 || args._.includes('')) refuse("Name a store's directory.")
  const directories = [...new Set(args._.map(String).map(canonical))]
  const segment = args.invalidate
  if (segment !== undefined && args.coalesce) refuse('Give either -i or -c, not both.')
  if (segment !== undefined && directories.length > 1) refuse('-i takes one store.')
  let job: Job | undefined
  if (segment !== undefined) job = { kind: 'invalidate', segment }
  else if (args.coalesce) job = { kind: 'coalesce' }
  else if (args.quit) job = { kind: 'clean' }

  return {
    directories,
    job,
    foreground: Boolean(args.foreground || args.debug > 0 || args.child || job),
    child: Boolean(args.child),
    policy: args.policy ?? DEFAULT_POLICY,
    segmentsPerPass: args.segments,
    countLiveBytes: Boolean(args.bytes),
    smallMoves: Boolean(args.small),
    maxBytesPerSecond: args.maxRate,
    timeoutMs: args.timeout ?? 300_000,
    idleLoad: args.load ?? 0.2,
    idleByWrites: Boolean(args.storeIdle),
    passesPerReport: args.report,
    debugLevel: args.debug,
    json: Boolean(args.json),
    logFile: args.logFile,
    metrics: args.metrics,
  }
}
