// How commands take and show a store's geometry and saved settings.
import { resolve } from 'node:path'
import { MAX_SEGMENT_BYTES, MAX_SHARDS, MIN_SEGMENT_BYTES } from '../format/limits.js'
import type { Settings } from '../format/store-state.js'
import type { SavedOptions } from '../store/session.js'
import { escapeText } from '../terminal/escape.js'
import { formatDuration, formatSize, parseDuration, parseShare, parseSize } from '../terminal/units.js'
import { integerOption, parsedOption, sizeOption } from './command.js'

export const parseCap = (typed: string): number | null =>
  typed.trim().toLowerCase() === 'none' ? null : parseSize(typed)

function parseGarbage(typed: string): number {
  const share = parseShare(typed, 1)
  if (share > 0 && share < 1) return share
  throw new Error(`"${typed}" is not a share between 0 and 1. Write it like 0.25 or 25%.`)
}

const parseHistory = (typed: string): number =>
  typed.trim().toLowerCase() === 'none' ? 0 : Math.ceil(parseDuration(typed, 1000))

export function parsePath(typed: string): string {
  if (typed === '') throw new Error('A path cannot be empty.')
  return resolve(typed)
}

/** May be given several times. */
export const pathsOption = (describe: string): { type: 'string'; array: true; nargs: 1; describe: string } => ({
  type: 'string',
  array: true,
  nargs: 1,
  describe,
})

export const SHARD_OPTION = integerOption('--shard', 'Only this shard', { max: MAX_SHARDS - 1 })

export const GEOMETRY_OPTIONS = {
  shards: integerOption('--shards', 'How many shard files', { min: 1, max: MAX_SHARDS }),
  'segment-size': sizeOption('--segment-size', 'The size of a segment', {
    min: MIN_SEGMENT_BYTES,
    max: MAX_SEGMENT_BYTES,
  }),
}

export const SETTING_OPTIONS = {
  'max-bytes': parsedOption('--max-bytes', 'A cap on all of the store\'s files together, or "none"', parseCap),
  'max-garbage': parsedOption('--max-garbage', 'Without a cap, the share that may be dead: 0.25 or 25%', parseGarbage),
  'max-shard-bytes': parsedOption('--max-shard-bytes', 'Split a shard that grows past this, or "none"', parseCap),
  history: parsedOption('--history', 'How long cleaning spares changes, such as 1h, or "none"', parseHistory),
  'append-only': { type: 'boolean', describe: 'Let no one clean. --no-append-only lifts it' },
} as const

/** The settings that were given, and no others. */
export function givenSettings({
  maxBytes,
  maxGarbage,
  maxShardBytes,
  history,
  appendOnly,
}: SavedOptions): SavedOptions {
  const entries = Object.entries({ maxBytes, maxGarbage, maxShardBytes, history, appendOnly })
  return Object.fromEntries(entries.filter(([, value]) => value !== undefined))
}

export function settingRows({
  maxBytes,
  maxGarbage,
  maxShardBytes,
  appendOnly,
  archive,
  replicate,
  evicts,
  history,
}: Settings): string[][] {
  return [
    ['max-bytes', maxBytes === null ? 'none' : formatSize(maxBytes)],
    ['max-garbage', String(maxGarbage)],
    ['append-only', appendOnly ? 'yes' : 'no'],
    ['evicts', evicts ? `${evicts === 'keys' ? 'keys' : 'memcached items'} (set by the application)` : 'no'],
    ['archive', archive ? `${escapeText(archive.url)}, keeping ${formatSize(archive.localBytes)} here` : 'none'],
    ['max-shard-bytes', maxShardBytes === undefined ? 'none' : formatSize(maxShardBytes)],
    ['history', history ? formatDuration(history) : 'none'],
    ...(replicate ? [['replicate', escapeText(replicate.url)]] : []),
  ]
}
