// Requests and their outcomes, whichever protocol they come by. Keys and replies are latin1 strings, in which a
// character is a byte.
import type { Item } from './items.js'

export const MAX_KEY_BYTES = 250

/**
 * Clients choose commands by this number: 1.5.3 has `gat`, and none of the meta commands. Nothing may follow it, since
 * npm's `memcached` then throws.
 */
export const PROTOCOL_VERSION = '1.5.3'

export type Success = 'stored' | 'deleted' | 'touched' | 'counted' | 'flushed' | 'reset'
export type Refusal = 'not stored' | 'exists' | 'not found' | 'not a number' | 'too large' | 'no room' | 'unknown'

export interface Outcome {
  readonly status: Success | Refusal | 'failed'
  /** Of the item, as the change has left it. */
  readonly cas?: number
  readonly flags?: number
  /** The new value of a counter, or why the store failed. It is printable ASCII. */
  readonly text?: string
}

export type Figures = Record<string, string | number>

/** How a request's protocol words its replies. An empty string is no reply. */
export interface Replies {
  outcome(outcome: Outcome): string
  /** A retrieval gets `hit`, the data and `afterData` for a key that is found, or else `miss`; and then `end`. */
  hit(key: string, item: Item): string
  readonly afterData: string
  miss(key: string): string
  readonly end: string
  figures(figures: Figures): string
}

export type StorageCommand = 'set' | 'add' | 'replace' | 'append' | 'prepend' | 'cas'

interface KeyChange {
  readonly key: string
  readonly replies: Replies
  /** If given, the change is made only to an item with this cas value. */
  readonly cas?: bigint
}

export interface Storage extends KeyChange {
  readonly kind: 'store'
  readonly command: StorageCommand
  readonly flags: number
  readonly exptime: number
  /** Undefined for a value over the limit, which is not read. */
  data: Buffer | undefined
}

export interface Count extends KeyChange {
  readonly kind: 'incr' | 'decr'
  readonly amount: bigint
  /** If given, a missing counter is made. */
  readonly initial?: { readonly value: bigint; readonly exptime: number }
}

export type Change =
  | Storage
  | Count
  | (KeyChange & { readonly kind: 'delete' })
  | (KeyChange & { readonly kind: 'touch'; readonly exptime: number })
  | { readonly kind: 'flush'; readonly exptime: number; readonly replies: Replies }

export interface Retrieval {
  readonly kind: 'retrieve'
  readonly keys: readonly string[]
  readonly withCas: boolean
  /** Given for `gat` and `gats`. */
  readonly exptime: number | undefined
  readonly replies: Replies
}

/** A request that needs nothing from the store. With `close`, the client is dropped after the reply. */
export interface Answered {
  readonly kind: 'answered' | 'close'
  readonly reply: string
}

export type Request =
  Change | Retrieval | Answered | { readonly kind: 'stats'; readonly group: string; readonly replies: Replies }

export interface RequestReader {
  /** The next whole request, or undefined until more bytes have come. */
  next(): Request | undefined
}

export const MAX_UINT64 = 2n ** 64n - 1n

export function parseUint64(word = ''): bigint | undefined {
  return /^\d{1,20}$/.test(word) && BigInt(word) <= MAX_UINT64 ? BigInt(word) : undefined
}
