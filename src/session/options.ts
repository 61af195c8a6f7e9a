import { resolve } from 'node:path'
import { DEFAULT_POLICY, type Policy, POLICY_NAMES } from '../cleaner/policies.js'
import { invalid } from '../errors.js'
import { checkArchiveSettings } from '../format/archive-settings.js'
import { isBetween, isObject } from '../format/checks.js'
import { GiB, MAX_SEGMENT_BYTES, MAX_SHARDS, MiB, MIN_SEGMENT_BYTES } from '../format/limits.js'
import { checkReplicaOptions, type FollowOptions } from '../format/replica-settings.js'
import { prepareMapping } from '../io/mapping.js'
import { LONGEST_TIMER_MS } from '../io/timers.js'
import type { SavedOptions } from '../store/session.js'
import { type IsCache, isUserTable } from '../store/space/caches.js'

export type { SavedOptions }

export interface OpenOptions extends SavedOptions {
  /** How many the store starts with, from 1 to 256. By default 1, or one for each of `paths`. */
  shards?: number
  /** At creation, where the shards live, in turn: directories, or bare block devices. Later, where they have moved. */
  paths?: string[]
  /** 64 KiB to 256 MiB, fixed at creation. 1 MiB by default, or less under a small `maxBytes`. */
  segmentSize?: number
  /** Who cleans: this process, a daemon that it starts, or only a daemon started elsewhere. 'inline' by default. */
  cleaner?: 'inline' | 'daemon' | 'external'
  /** How victims are chosen. 'cost-benefit' by default. */
  policy?: Policy
  /** Takes no lock, writes nothing, and works beside the owner. */
  readOnly?: boolean
  /** Makes it a read-only copy of a replica, which keeps itself up to date. */
  follow?: FollowOptions
  /** True by default. A store is never made in a directory that holds other files. */
  createIfMissing?: boolean
  /** Milliseconds until a write is safe from a power cut. 1000 by default. */
  syncInterval?: number
  /** The size of the read cache. 64 MiB by default. */
  cacheBytes?: number
  /** Memory for the index, from 1 MiB up. What does not fit stays on disk. 256 MiB by default. */
  indexBytes?: number
  /** The owner reads values through a memory map. That is faster, but a failing disk then ends the process. */
  mmap?: boolean
  /** For a cache: near `maxBytes`, delete old keys that have not been read instead of refusing puts. */
  evict?: boolean
  /** Lets other processes and threads that also say so have the store open for writing. */
  shared?: boolean | 'owner'
  /** Milliseconds to wait for another application to let go of the store. 0 by default. */
  lockTimeout?: number
}

export const DEFAULT_INDEX_BYTES = 256 * MiB

const DEFAULTS = {
  cleaner: 'inline',
  policy: DEFAULT_POLICY,
  readOnly: false,
  createIfMissing: true,
  syncInterval: 1000,
  cacheBytes: 64 * MiB,
  indexBytes: DEFAULT_INDEX_BYTES,
  evict: false,
  lockTimeout: 0,
} satisfies OpenOptions

export type CheckedOptions = OpenOptions & Required<Pick<OpenOptions, keyof typeof DEFAULTS>> & { isCache: IsCache }

/** What a value must be, in words and as a test. */
type Rule = [expected: string, holds: (value: unknown) => boolean]

const MAX_MEMORY_BYTES = 1024 * GiB

const isWhole = (value: unknown, least: number, most = Number.MAX_SAFE_INTEGER): boolean =>
  Number.isInteger(value) && (value as number) >= least && (value as number) <= most
const isPath = (value: unknown): boolean => typeof value === 'string' && value !== '' && !value.includes('\0')
const oneOf = (choices: readonly string[]): Rule => [
  `one of ${choices.map((choice) => `'${choice}'`).join(', ')}`,
  (value) => choices.includes(value as string),
]
const FLAG: Rule = ['true or false', (value) => typeof value === 'boolean']
const NAMED_POLICY = oneOf(POLICY_NAMES)

const SAVED_RULES: Record<keyof SavedOptions, Rule> = {
  maxBytes: [
    'a number of bytes below 8 PiB, or null for no cap',
    (v) => v === null || v === Infinity || isBetween(v, 1),
  ],
  maxGarbage: ['a share above 0 and below 1, such as 0.25', (v) => isBetween(v, 0, 1) && v !== 0 && v !== 1],
  maxShardBytes: [
    'a number of bytes below 8 PiB, or null for no limit',
    (v) => v === null || v === Infinity || isBetween(v, 1),
  ],
  history: ['a whole number of milliseconds, 0 or more', (v) => isWhole(v, 0)],
  appendOnly: FLAG,
  archive: ['{ url, localBytes, endpoint?, region?, retention? }, or null', (v) => v === null || isObject(v)],
  replicate: [
    '{ url, endpoint?, region?, interval?, retention?, takeOver? }, or null',
    (v) => v === null || isObject(v),
  ],
}

const RULES: Record<keyof OpenOptions, Rule> = {
  shards: [`a whole number from 1 to ${MAX_SHARDS}`, (v) => isWhole(v, 1, MAX_SHARDS)],
  paths: [
    `a list of up to ${MAX_SHARDS} paths, each a string that is not empty`,
    (v) => Array.isArray(v) && v.length <= MAX_SHARDS && Array.from(v).every(isPath),
  ],
  segmentSize: ['a number of bytes from 64 KiB to 256 MiB', (v) => isWhole(v, MIN_SEGMENT_BYTES, MAX_SEGMENT_BYTES)],
  ...SAVED_RULES,
  cleaner: oneOf(['inline', 'daemon', 'external']),
  policy: [`a function or ${NAMED_POLICY[0]}`, (v) => typeof v === 'function' || NAMED_POLICY[1](v)],
  readOnly: FLAG,
  follow: ['{ url, endpoint?, region?, interval? }', isObject],
  createIfMissing: FLAG,
  syncInterval: [`a number of milliseconds from 0 to ${LONGEST_TIMER_MS}`, (v) => isBetween(v, 0, LONGEST_TIMER_MS)],
  cacheBytes: ['a whole number of bytes from 0 to 1 TiB', (v) => isWhole(v, 0, MAX_MEMORY_BYTES)],
  indexBytes: ['a whole number of bytes from 1 MiB to 1 TiB', (v) => isWhole(v, MiB, MAX_MEMORY_BYTES)],
  mmap: FLAG,
  evict: FLAG,
  shared: ["true, false or 'owner'", (v) => typeof v === 'boolean' || v === 'owner'],
  lockTimeout: ['a number of milliseconds, 0 or more', (v) => isBetween(v, 0, Infinity)],
}

export function checkOpenOptions(options: OpenOptions = {}, isCache = isUserTable): CheckedOptions {
  const checked = { ...DEFAULTS, ...check(options, RULES), isCache }
  if (checked.cleaner === 'daemon' && typeof checked.policy === 'function') {
    throw invalid("A scoring function cannot be sent to a daemon. Name a policy, or use cleaner: 'inline'.")
  }
  if (checked.follow) {
    checked.follow = checkReplicaOptions('follow', checked.follow, ['interval'])
    const other = (['replicate', 'archive', 'shared', 'readOnly'] as const).find((name) => checked[name])
    if (other)
      throw invalid(`follow cannot be combined with ${other}. Other processes may open a follower with readOnly alone.`)
  }
  if (checked.mmap) prepareMapping()
  return checked.paths ? { ...checked, paths: checked.paths.map((path) => resolve(path)) } : checked
}

/** For opening a store again, as its next owner. What is saved may have been changed since, and stays. */
export function laterOptions(options: CheckedOptions): CheckedOptions {
  const unsaved = Object.entries(options).filter(([name]) => !Object.hasOwn(SAVED_RULES, name))
  return { ...(Object.fromEntries(unsaved) as CheckedOptions), createIfMissing: false }
}

export function savedOptionsOf(options: OpenOptions): SavedOptions {
  return Object.fromEntries(Object.entries(options).filter(([name]) => Object.hasOwn(SAVED_RULES, name)))
}

/** Gives the absolute path. */
export function checkDirectory(path: string): string {
  if (typeof path === 'string' && path !== '' && !path.includes('\0')) return resolve(path)
  throw invalid("The store's directory must be a path: a string that is not empty.")
}

export function checkSavedOptions(options: SavedOptions): SavedOptions {
  return check(options, SAVED_RULES)
}

/** Returns the options that are not undefined. */
function check<T extends object>(options: T, rules: Record<string, Rule>): T {
  if (!isObject(options)) throw invalid(`The options must be an object, not ${shown(options)}.`)
  const given = Object.entries(options).filter(([, value]) => value !== undefined)
  for (const [name, value] of given) {
    if (!Object.hasOwn(rules, name)) {
      throw invalid(`There is no option ${JSON.stringify(name)}. The options are ${Object.keys(rules).join(', ')}.`)
    }
    const [expected, holds] = rules[name]
    if (!holds(value)) throw invalid(`${name} must be ${expected}, not ${shown(value)}.`)
  }
  const checked = Object.fromEntries(given) as SavedOptions
  if (checked.archive) checked.archive = checkArchiveSettings(checked.archive)
  checked.replicate &&= checkReplicaOptions('replicate', checked.replicate, ['interval', 'retention', 'takeOver'])
  return checked as T
}

function shown(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value.slice(0, 40))
  if (value === null || typeof value === 'number' || typeof value === 'boolean') return String(value)
  return Array.isArray(value) ? 'an array' : `of type ${typeof value}`
}
