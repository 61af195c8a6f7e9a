// What lies under a replica's prefix:
//
//   log/SEQUENCE                  the log. An object is created only if its name is free, which orders the writers
//   bases/SEQUENCE                empty: that object of the log is a base. The newest object names the newest base too
//   base-segments/AFTER-ID-NONCE  a segment or a file of the index, for a base that was begun after that object of the log
import { randomBytes } from 'node:crypto'
import type { Manifest } from '../archive/layout.js'
import { invalid, SegstoreError } from '../errors.js'
import { decodeCheckpoint, encodeCheckpoint } from '../format/checkpoint.js'
import type { RunFileInfo, SavedKeyspace } from '../format/saved-keyspace.js'
import type { ArchivedObject } from '../format/stub.js'
import { type Bucket, damagedObject } from '../remote/bucket.js'
import { decodeHeader, decodeObject, encodeObject, type Header, HEADER_BYTES, type LogObject, pack } from './objects.js'

const SEQUENCE_DIGITS = 12
const SEGMENT = /^base-segments\/(\d+)-\d+-[\da-f]{16}$/

export interface BaseFiles extends Manifest {
  /** By id, the files of the index that the checkpoint names. */
  runs: Record<number, ArchivedObject>
}

export interface Base extends BaseFiles {
  header: Header
  /** Those that were finished before it was begun. */
  purges: number
}

/** What a writer says of an object. The rest of the header follows from the object before. */
export type Draft = Pick<Header, 'kind' | 'replica' | 'writer' | 'timeMs' | 'maxBytes' | 'retentionMs' | 'stamp'> & {
  after?: number
  purges?: number
}

export const newId = (): string => randomBytes(8).toString('hex')
const digitsOf = (sequence: number): string => String(sequence).padStart(SEQUENCE_DIGITS, '0')
/** In folders of 10,000, for the sake of a directory. */
export const logName = (sequence: number): string => `log/${digitsOf(sequence).replace(/\d{4}$/, '/$&')}`
export const baseName = (sequence: number): string => `bases/${digitsOf(sequence)}`
export const segmentName = (after: number, id: number): string => `base-segments/${after}-${id}-${newId()}`
/** NaN for a name that segstore did not make. */
export const uploadedAfter = (name: string): number => Number(SEGMENT.exec(name)?.[1])
const sequencesIn = (names: string[]): number[] =>
  names
    .filter((name) => /^(log\/\d{8}\/\d{4}|bases\/\d{12})$/.test(name))
    .map((name) => Number(name.replace(/\D/g, '')))

export const runFilesOf = (keyspace: SavedKeyspace | undefined): RunFileInfo[] =>
  keyspace?.index.runs.flatMap(({ files }) => files) ?? []

/** Every object of a base, with its size. */
export const objectsOf = ({ checkpoint, objects, runs }: BaseFiles): (ArchivedObject & { bytes: number })[] => [
  ...checkpoint.rows.map(({ id, writtenBytes }) => ({ ...objects[id], bytes: writtenBytes })),
  ...runFilesOf(checkpoint.keyspace).map(({ id, sizeBytes }) => ({ ...runs[id], bytes: sizeBytes })),
]

export const isoTime = (timeMs: number): string => new Date(timeMs).toISOString()

export function encodeManifest(manifest: Manifest): Buffer {
  return Buffer.from(
    JSON.stringify({ ...manifest, checkpoint: encodeCheckpoint(manifest.checkpoint).toString('base64') }),
  )
}

/** A replica's objects, verified. It keeps no state. */
export class Replica {
  readonly url: string

  constructor(readonly bucket: Bucket) {
    this.url = bucket.url
  }

  /** The newest object's header, unless there is no replica yet. */
  async head(): Promise<Header | undefined> {
    const newestBase = sequencesIn(await this.bucket.list('bases/')).at(-1)
    const last = (await this.sequencesAfter(newestBase ?? 0)).at(-1) ?? newestBase
    return last === undefined ? undefined : this.header(last)
  }

  async sequencesAfter(sequence: number): Promise<number[]> {
    return sequencesIn(await this.bucket.list('log/', logName(sequence)))
  }

  /** Oldest first. A writer may have died before it could list the base that `head` names. */
  async baseSequences(head?: Header): Promise<number[]> {
    const listed = sequencesIn(await this.bucket.list('bases/'))
    return [...new Set(head ? [...listed, head.base] : listed)].sort((one, other) => one - other)
  }

  async header(sequence: number): Promise<Header> {
    const bytes = await this.bucket.get(logName(sequence), { start: 0, end: HEADER_BYTES })
    if (!bytes) throw this.missing(sequence)
    const header = decodeHeader(bytes)
    if (header?.sequence !== sequence) throw damagedObject(this.bucket, logName(sequence))
    return header
  }

  /** Undefined if there is no such object. */
  async read(sequence: number): Promise<LogObject | undefined> {
    const bytes = await this.bucket.get(logName(sequence))
    const object = bytes && (await decodeObject(bytes))
    if (bytes && object?.header.sequence !== sequence) throw damagedObject(this.bucket, logName(sequence))
    return object
  }

  async base(sequence: number): Promise<Base> {
    const object = await this.read(sequence)
    if (!object) throw this.missing(sequence)
    const { header, body } = object
    if (header.base !== sequence) throw damagedObject(this.bucket, baseName(sequence))
    const saved = JSON.parse(body.toString()) as Omit<Base, 'checkpoint' | 'header'> & { checkpoint: string }
    const checkpoint = decodeCheckpoint(Buffer.from(saved.checkpoint, 'base64'))
    if (!checkpoint || !objectsOf({ ...saved, checkpoint }).every(({ name }) => SEGMENT.test(name)))
      throw damagedObject(this.bucket, logName(sequence))
    return { ...saved, checkpoint, header }
  }

  /** Writes the object after `last`. Resolves to undefined if another is there. After a rejection, either may be so. */
  async append(last: Header | undefined, draft: Draft, body: Buffer): Promise<Header | undefined> {
    const packed = await pack(body)
    const sequence = (last?.sequence ?? 0) + 1
    const header: Header = {
      ...draft,
      sequence,
      timeMs: Math.max(draft.timeMs, last?.timeMs ?? 0),
      base: draft.after === undefined ? last!.base : sequence,
      after: draft.after ?? last!.after,
      claim: draft.kind === 'claim' ? sequence : (last?.claim ?? 0),
      purges: draft.purges ?? last?.purges ?? 0,
      storedBytes: (last?.storedBytes ?? 0) + HEADER_BYTES + packed.bytes.length,
      changeBytes: (last?.changeBytes ?? 0) + (draft.kind === 'commits' ? body.length : 0),
    }
    return (await this.bucket.create(logName(sequence), encodeObject(header, packed))) ? header : undefined
  }

  /** A service that lets a second writer replace an object cannot order writers. */
  async checkOrdersWriters(): Promise<void> {
    const name = `probes/${newId()}`
    await this.bucket.create(name, Buffer.from('first'))
    const wasReplaced = await this.bucket.create(name, Buffer.from('second'))
    await this.bucket.delete(name)
    if (!wasReplaced) return
    const problem = `The service of ${this.url} ignores If-None-Match, so two writers could overwrite each other's commits.`
    throw invalid(`${problem} Upgrade it, or replicate to one that has conditional writes.`)
  }

  missing(sequence: number): SegstoreError {
    const advice = 'Check that no lifecycle rule expires objects, and put it back from an older version.'
    return new SegstoreError('SEGSTORE_CORRUPT', `The object ${this.url}/${logName(sequence)} is missing. ${advice}`)
  }

  absent(): SegstoreError {
    const advice = 'Check the URL and the endpoint. A store that is opened with replicate makes one.'
    return new SegstoreError('SEGSTORE_NOT_A_STORE', `${this.url} holds no replica. ${advice}`)
  }
}
