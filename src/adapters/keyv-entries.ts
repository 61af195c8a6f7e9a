// How a cache's entries lie in a table. A key that the store cannot hold as it is, because it is too long or is not
// well-formed Unicode, is kept under its SHA-256. The value then starts with a line that has the key, as JSON.
import { checkBytes, MAX_KEY_BYTES } from '../api/checks.js'
import type { Bytes } from '../store/engine.js'

const HASHED = '\0sha256:'

function needsHashing(key: string): boolean {
  return (
    typeof key === 'string' && (Buffer.byteLength(key) > MAX_KEY_BYTES || !key.isWellFormed() || key.startsWith(HASHED))
  )
}

export function storedKey(key: string): string {
  // Keyv 6 passes a number on as it is, where Keyv 5 makes a string of it.
  if (typeof key === 'number') return String(key)
  if (!needsHashing(key)) return key
  return HASHED + process.getBuiltinModule('node:crypto').hash('sha256', JSON.stringify(key))
}

export function storedValue(key: string, value: string): Bytes {
  if (!needsHashing(key)) return value
  return Buffer.concat([Buffer.from(`${JSON.stringify(key)}\n`), Buffer.from(checkBytes(value, 'A value'))])
}

export function valueOf(key: string, stored: string | undefined): string | undefined {
  return needsHashing(key) ? stored?.slice(stored.indexOf('\n') + 1) : stored
}

export function entryOf([key, value]: [string, string]): [string, string] {
  if (!key.startsWith(HASHED)) return [key, value]
  const lineEnd = value.indexOf('\n')
  return [JSON.parse(value.slice(0, lineEnd)) as string, value.slice(lineEnd + 1)]
}

/** As in Keyv's own store, a time that has passed expires the entry at once, and what is no number never does. */
export function storedTtl(ttl: unknown): number | undefined {
  return typeof ttl === 'number' && !Number.isNaN(ttl) ? Math.max(0, ttl) : undefined
}
