// The bytes of an object of the replica's log. docs/format.md has the tables.
import { promisify } from 'node:util'
import { crc32, deflateRaw, deflateRawSync, inflateRaw } from 'node:zlib'
import { SegstoreError } from '../errors.js'
import { ByteReader, copyBytes, writeVarint } from '../format/bytes.js'
import { CHUNKED, type Entry } from '../format/entry.js'
import { KiB } from '../format/limits.js'
import type { Stamp } from '../format/stamp.js'
import { fromBinary, Span, toBinary } from '../keys/span.js'
import type { ChangedTable, Commit, CommitSink, LoggedChange, MarkerChange } from '../store/history/changes.js'

const MAGIC = 'SLOG'
const VERSION = 1
const KINDS = ['commits', 'claim', 'base', 'restart'] as const
const NUMBERS = [
  'sequence',
  'timeMs',
  'base',
  'claim',
  'after',
  'storedBytes',
  'changeBytes',
  'maxBytes',
  'retentionMs',
  'purges',
] as const
const STAMP_NUMBERS = ['commit', 'epoch', 'timeMs'] as const
const NUMBERS_AT = 32
export const HEADER_BYTES = NUMBERS_AT + 8 * (NUMBERS.length + STAMP_NUMBERS.length)

const SAMPLE_BYTES = 16 * KiB
const WORTHWHILE_SHARE = 7 / 8
const DEFLATING = { level: 1, chunkSize: 256 * KiB }

export interface Header {
  /** A claim only fences. A restart is a base that the log before it does not lead up to. */
  kind: (typeof KINDS)[number]
  /** Drawn with the first object, so that two replicas that have had one URL are told apart. */
  replica: string
  /** Drawn each time that a process starts to write. */
  writer: string
  sequence: number
  /** Never less than that of an earlier object or commit. */
  timeMs: number
  /** The sequence of the newest base, and of the newest claim or 0. Either may be this object. */
  base: number
  claim: number
  /** A restore from the newest base needs the objects after this sequence. */
  after: number
  /** Running totals over the whole log: of its objects, and of their commits before compression. */
  storedBytes: number
  changeBytes: number
  /** The writer's cap, or 0. */
  maxBytes: number
  /** The writer's `retention`. A store that takes over keeps to it, unless it is given another. */
  retentionMs: number
  /** How many purges the writers have finished. Whoever applies the log purges when this rises. */
  purges: number
  /** The replica holds the writer's commits up to this one. */
  stamp: Stamp
}

export interface LogObject {
  header: Header
  body: Buffer
}

export interface PackedBody {
  bytes: Buffer
  isCompressed: boolean
}

export type SentCommit = Pick<Commit, 'commit' | 'timeMs' | 'changes'>

/** Data that is compressed or encrypted already would cost a core and gain nothing, so a sample decides. */
export async function pack(body: Buffer): Promise<PackedBody> {
  const sample = body.subarray(Math.max(0, (body.length - SAMPLE_BYTES) >> 1)).subarray(0, SAMPLE_BYTES)
  const isCompressed = deflateRawSync(sample, { level: 1 }).length < WORTHWHILE_SHARE * sample.length
  return { bytes: isCompressed ? await promisify(deflateRaw)(body, DEFLATING) : body, isCompressed }
}

export function encodeObject(header: Header, { bytes, isCompressed }: PackedBody): Buffer {
  const head = Buffer.alloc(HEADER_BYTES)
  head.write(MAGIC, 4)
  head.set([VERSION, KINDS.indexOf(header.kind), Number(isCompressed)], 8)
  head.writeUInt32LE(crc32(bytes), 12)
  head.write(header.replica + header.writer, 16, 'hex')
  const numbers = [...NUMBERS.map((name) => header[name]), ...STAMP_NUMBERS.map((name) => header.stamp[name])]
  numbers.forEach((number, at) => head.writeDoubleLE(number, NUMBERS_AT + 8 * at))
  head.writeUInt32LE(crc32(head.subarray(4)))
  return Buffer.concat([head, bytes])
}

/** Undefined if it is damaged. */
export function decodeHeader(bytes: Buffer): Header | undefined {
  if (bytes.length < HEADER_BYTES || bytes.toString('latin1', 4, 8) !== MAGIC) return undefined
  if (bytes.readUInt32LE() !== crc32(bytes.subarray(4, HEADER_BYTES))) return undefined
  if (bytes[8] > VERSION)
    throw new SegstoreError('SEGSTORE_VERSION', 'The replica is in a newer format. Upgrade segstore.')
  const read = <Name extends string>(names: readonly Name[], at: number): Record<Name, number> =>
    Object.fromEntries(names.map((name, index) => [name, bytes.readDoubleLE(at + 8 * index)])) as Record<Name, number>
  return {
    kind: KINDS[bytes[9]],
    replica: bytes.toString('hex', 16, 24),
    writer: bytes.toString('hex', 24, 32),
    ...read(NUMBERS, NUMBERS_AT),
    stamp: read(STAMP_NUMBERS, NUMBERS_AT + 8 * NUMBERS.length),
  }
}

/** Undefined if it is damaged. */
export async function decodeObject(bytes: Buffer): Promise<LogObject | undefined> {
  const header = decodeHeader(bytes)
  const body = bytes.subarray(HEADER_BYTES)
  if (!header || bytes.readUInt32LE(12) !== crc32(body)) return undefined
  return { header, body: bytes[10] ? await promisify(inflateRaw)(body, { chunkSize: DEFLATING.chunkSize }) : body }
}

const TYPES = ['put', 'delete', 'clear', 'make', 'drop'] as const
const [PUT, DELETE] = [0, 1]
/** Added to a type: the change names its table, which otherwise is that of the change before it in the commit. */
const NAMES_TABLE = 8
const END_OF_COMMIT = 7
/** No change takes more, apart from its table's name, its keys and its value; nor does the start or the end of a commit. */
const MOST_FIXED_BYTES = 32

/** Writes the body of an object, straight from the log's bytes. */
export class CommitWriter implements CommitSink {
  /** Of the commits that have been ended. */
  length = 0
  private bytes: Buffer
  private at = 0
  private firstChangeAt = 0
  private table = ''
  private commitMs = 0

  constructor(
    expectedBytes: number,
    /** Times never go down, whatever the clock did. */
    public timeMs: number,
  ) {
    this.bytes = Buffer.allocUnsafe(expectedBytes)
  }

  get body(): Buffer {
    return this.bytes.subarray(0, this.length)
  }

  begin({ commit, timeMs }: Stamp): void {
    this.at = this.length
    this.table = ''
    this.commitMs = Math.max(this.timeMs, timeMs)
    this.reserve(0)
    this.firstChangeAt = this.at = writeVarint(this.bytes, writeVarint(this.bytes, this.at, commit), this.commitMs)
  }

  addEntry({ table }: ChangedTable, entry: Entry, source: Buffer, valueStart: number, valueBytes: number): void {
    const { isTombstone, keyBytes } = entry
    this.startChange(isTombstone ? DELETE : PUT, table, keyBytes + valueBytes)
    if (!isTombstone) {
      this.bytes[this.at] = entry.flags & ~CHUNKED
      this.at = writeVarint(this.bytes, this.at + 1, entry.expiresAtMs)
    }
    this.counted(entry.keySource, entry.keyStart, keyBytes)
    if (!isTombstone) this.counted(source, valueStart, valueBytes)
  }

  addMarker({ type, table, span }: MarkerChange): void {
    const [start, end] = [fromBinary(span?.start ?? ''), fromBinary(span?.end ?? '')]
    this.startChange(TYPES.indexOf(type), table, start.length + end.length)
    if (type === 'clear') for (const key of [start, end]) this.counted(key, 0, key.length)
  }

  end(): boolean {
    if (this.at === this.firstChangeAt) return false
    this.reserve(0)
    this.bytes[this.at] = END_OF_COMMIT
    this.length = this.at + 1
    this.timeMs = this.commitMs
    return true
  }

  private startChange(type: number, table: string, contentBytes: number): void {
    const name = table === this.table ? undefined : Buffer.from((this.table = table))
    this.reserve((name?.length ?? 0) + contentBytes)
    this.bytes[this.at++] = name ? type + NAMES_TABLE : type
    if (name) this.counted(name, 0, name.length)
  }

  private counted(source: Uint8Array, start: number, length: number): void {
    const at = writeVarint(this.bytes, this.at, length)
    copyBytes(source, start, length, this.bytes, at)
    this.at = at + length
  }

  private reserve(contentBytes: number): void {
    const neededBytes = this.at + MOST_FIXED_BYTES + contentBytes
    if (neededBytes <= this.bytes.length) return
    const larger = Buffer.allocUnsafe(Math.max(neededBytes, 2 * this.bytes.length))
    this.bytes.copy(larger, 0, 0, this.at)
    this.bytes = larger
  }
}

/** The keys and values are views of `body`, which has been verified. */
export function* decodeCommits(body: Buffer): Generator<SentCommit & { bytes: number }> {
  const reader = new ByteReader(body, 0, body.length)
  const view = (): Buffer => body.subarray(reader.skip(reader.varint()), reader.at)
  const changeOf = (type: (typeof TYPES)[number], table: string): LoggedChange => {
    if (type === 'put')
      return { type, table, flags: reader.byte(), expiresAtMs: reader.varint(), key: view(), value: view() }
    if (type === 'delete') return { type, table, key: view() }
    if (type !== 'clear') return { type, table }
    const [first, end] = [toBinary(view()), toBinary(view())]
    return first || end ? { type, table, span: new Span(first, end || undefined) } : { type, table }
  }
  while (reader.at < reader.end) {
    const start = reader.at
    const [commit, timeMs] = [reader.varint(), reader.varint()]
    let table = ''
    const changes: LoggedChange[] = []
    for (let tag = reader.byte(); tag !== END_OF_COMMIT && !reader.failed; tag = reader.byte()) {
      if (tag >= NAMES_TABLE) table = view().toString()
      changes.push(changeOf(TYPES[tag % NAMES_TABLE], table))
    }
    if (reader.failed) throw new SegstoreError('SEGSTORE_CORRUPT', "A commit in the replica's log is cut short.")
    yield { commit, timeMs, changes, bytes: reader.at - start }
  }
}
