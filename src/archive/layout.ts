// What lies under the archive's prefix:
//
//   segments/HOLDER/ID-NONCE   a segment's bytes. No name is used twice, so a late delete cannot hit a new upload.
//   holders/HOLDER             a claim: the holder is alive, and needs these objects of other holders
//   backups/HOLDER             the manifest of its last backup
//   unused/HOLDER/ID-NONCE.MS  a mark, which is empty: that segment's object has been an orphan since this time
import { hostname } from 'node:os'
import { SegstoreError } from '../errors.js'
import { type Checkpoint, decodeCheckpoint, encodeCheckpoint } from '../format/checkpoint.js'
import type { ArchivedObject } from '../format/stub.js'
import { type Bucket, damagedObject } from '../remote/bucket.js'

const FORMAT = 1
const HOLDER = /^[\da-f]{12}-[\da-f]{12}$/
const SEGMENT = /^segments\/([\da-f]{12}-[\da-f]{12})\/\d{1,10}-[\da-f]{16}$/
const MARK = /^unused\/(.*)\.(\d{1,16})$/

/** For people, who must tell holders apart. */
export interface Origin {
  host: string
  directory: string
}

export interface Claim extends Origin {
  borrowed: string[]
}

export interface Manifest extends Origin {
  checkpoint: Checkpoint
  /** By segment id, for every segment of the checkpoint. */
  objects: Record<number, ArchivedObject>
}

export interface Mark {
  name: string
  object: string
  timeMs: number
}

export const originOf = (directory: string): Origin => ({ host: hostname(), directory })
export const objectName = (holder: string, id: number, nonce: Buffer): string =>
  `segments/${holder}/${id}-${nonce.toString('hex')}`
/** Undefined for a name that segstore did not make. */
export const uploaderOf = (name: string): string | undefined => SEGMENT.exec(name)?.[1]

export async function listHolders(bucket: Bucket, kind: 'holders' | 'backups', family = ''): Promise<string[]> {
  const names = await bucket.list(`${kind}/${family}`)
  return names.map((name) => name.slice(kind.length + 1)).filter((holder) => HOLDER.test(holder))
}

/** Oldest first. */
export async function listMarks(bucket: Bucket, family: string): Promise<Mark[]> {
  const marks = (await bucket.list(`unused/${family}`)).flatMap((name) => {
    const match = MARK.exec(name)
    return match ? [{ name, object: `segments/${match[1]}`, timeMs: Number(match[2]) }] : []
  })
  return marks.sort((one, other) => one.timeMs - other.timeMs)
}

export function writeMark(bucket: Bucket, object: string, timeMs: number): Promise<void> {
  return bucket.put(`${object.replace('segments/', 'unused/')}.${Math.floor(timeMs)}`, Buffer.alloc(0))
}

export function writeClaim(bucket: Bucket, holder: string, claim: Claim): Promise<void> {
  return writeRecord(bucket, `holders/${holder}`, claim)
}

export function readClaim(bucket: Bucket, holder: string): Promise<Claim | undefined> {
  return readRecord(bucket, `holders/${holder}`, (claim: Claim) =>
    claim.borrowed.every(uploaderOf) ? claim : undefined,
  )
}

export function writeManifest(bucket: Bucket, holder: string, manifest: Manifest): Promise<void> {
  const checkpoint = encodeCheckpoint(manifest.checkpoint).toString('base64')
  return writeRecord(bucket, `backups/${holder}`, { ...manifest, checkpoint })
}

export function readManifest(bucket: Bucket, holder: string): Promise<Manifest | undefined> {
  return readRecord(bucket, `backups/${holder}`, (saved: Omit<Manifest, 'checkpoint'> & { checkpoint: string }) => {
    const checkpoint = decodeCheckpoint(Buffer.from(saved.checkpoint, 'base64'))
    const isWhole = checkpoint?.rows.every(({ id }) => uploaderOf(saved.objects[id].name))
    return checkpoint && isWhole ? { ...saved, checkpoint } : undefined
  })
}

export const removeClaim = (bucket: Bucket, holder: string): Promise<void> => bucket.delete(`holders/${holder}`)
export const removeManifest = (bucket: Bucket, holder: string): Promise<void> => bucket.delete(`backups/${holder}`)

function writeRecord(bucket: Bucket, name: string, record: object): Promise<void> {
  return bucket.put(name, Buffer.from(JSON.stringify({ format: FORMAT, ...record })))
}

/** A record that cannot be understood is an error, never an absence: objects may depend on it. */
async function readRecord<Saved extends Origin, T>(
  bucket: Bucket,
  name: string,
  decode: (saved: Saved) => T | undefined,
): Promise<T | undefined> {
  const bytes = await bucket.get(name)
  if (!bytes) return undefined
  try {
    const saved = JSON.parse(bytes.toString()) as Saved & { format: number }
    if (saved.format > FORMAT) {
      throw new SegstoreError('SEGSTORE_VERSION', `${bucket.url}/${name} is in a newer format. Upgrade segstore.`)
    }
    const record = typeof saved.host === 'string' && typeof saved.directory === 'string' && decode(saved)
    if (record) return record
  } catch (error) {
    if (error instanceof SegstoreError) throw error
  }
  throw damagedObject(bucket, name)
}
