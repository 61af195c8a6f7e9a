import { createHash, subtle } from 'node:crypto'
import { hasCode, SegstoreError } from '../errors.js'
import type { ArchiveLocation } from '../format/archive-settings.js'
import { KiB } from '../format/limits.js'
import type { ArchivedObject } from '../format/stub.js'

/** More than this is hashed off the event loop. */
const QUICK_DIGEST_BYTES = 128 * KiB

export interface ByteRange {
  start: number
  /** Exclusive, and within the object. */
  end: number
}

/** All that segstore asks of an object store. Names count from after the prefix. Failures are SEGSTORE_IO. */
export interface Bucket {
  readonly url: string
  /** Undefined if there is no such object. */
  get(name: string, range?: ByteRange): Promise<Buffer | undefined>
  /** Resolves once the service is known to hold exactly these bytes. */
  put(name: string, body: Buffer): Promise<void>
  /**
   * As `put`, but never replaces an object. Resolves to false if one with other bytes is there, so of several callers
   * with different bytes only one gets true, and a repeated call gets the same answer.
   */
  create(name: string, body: Buffer): Promise<boolean>
  /** In order, every name that starts so, and comes after `after`. */
  list(start: string, after?: string): Promise<string[]>
  /** A missing object is no error. */
  delete(name: string): Promise<void>
}

/** Makes no request. After the signal, calls reject with its reason. */
export type Connect = (location: ArchiveLocation, signal?: AbortSignal) => Promise<Bucket>

export async function sha256Of(bytes: Buffer): Promise<string> {
  if (bytes.length <= QUICK_DIGEST_BYTES) return createHash('sha256').update(bytes).digest('hex')
  return Buffer.from(await subtle.digest('SHA-256', bytes)).toString('hex')
}

export async function download(bucket: Bucket, { name, sha256 }: ArchivedObject): Promise<Buffer> {
  const bytes = await bucket.get(name)
  if (!bytes) throw missingObject(bucket, name)
  if ((await sha256Of(bytes)) !== sha256) throw damagedObject(bucket, name)
  return bytes
}

/** For `catch`, where an object that is missing or damaged can be done without. */
export function unlessDamaged(error: unknown): undefined {
  if (!hasCode(error, 'SEGSTORE_CORRUPT')) throw error
}

export function missingObject({ url }: Bucket, name: string): SegstoreError {
  const advice = 'Check the endpoint, and that no lifecycle rule expires objects; put it back from an older version.'
  return new SegstoreError('SEGSTORE_CORRUPT', `The object ${url}/${name} is missing from its bucket. ${advice}`)
}

export function damagedObject({ url }: Bucket, name: string): SegstoreError {
  const advice = 'Put it back from an older version or a replica of the bucket.'
  return new SegstoreError('SEGSTORE_CORRUPT', `The object ${url}/${name} is damaged. ${advice}`)
}
