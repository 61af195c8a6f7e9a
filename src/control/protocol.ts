// What may be asked of a store's owner. To add a call: name it in OwnerCalls, check its arguments in ARGUMENTS, and
// answer it in owner/answers.ts. Any change to the calls or to a proposal's bytes needs a new PROTOCOL_VERSION.
import { isUint8Array } from 'node:util/types'
import type { Address, MarkvOptions, SegmentEntry, SegmentMove, SegmentMoveOptions } from '../cleaner/calls.js'
import type { SpaceGoal } from '../cleaner/calls.js'
import { decodeTuple, encodeTuple, type Tuple } from '../encodings/tuple.js'
import { invalid, messageOf, SegstoreError, type ErrorCode } from '../errors.js'
import type { ExpiryStep, Settings } from '../format/store-state.js'
import { ARCHIVE_ACTIONS, type ArchiveJob, type JobReport } from '../format/archive-settings.js'
import type { ReplicationStats } from '../format/replica-settings.js'
import type { SegmentInfo } from '../format/usage.js'
import type { StoreStats, TableSize } from '../store/engine.js'
import type { PurgeReport, SavedOptions, SplitRequest, SplitReport } from '../store/session.js'
import { bytes, flag, listOf, oneOf, optional, record, shaped, text, whole, type Check, type Checks } from './checks.js'
import { BareMessage, encodeBareFrame, encodeFrame, MAX_REPLY_JSON_BYTES, MAX_REQUEST_JSON_BYTES } from './frames.js'
import type { PackedUsage } from './packed-usage.js'

/** Two processes talk only if theirs are equal. */
export const PROTOCOL_VERSION = 2
/** Bounds the time for which one bmapv, markv or segclean holds the owner's event loop. */
export const MAX_ITEMS_PER_CALL = 2048
export const MAX_CALLS_IN_FLIGHT = 64
/** A client that holds something sends a frame this often, and the owner counts its silence in the same unit. */
export const HEARTBEAT_MS = 1000
/** Silent heartbeats after which a client loses its pin and its files. It may block its event loop for long. */
export const READER_PATIENCE_BEATS = 60

/** A daemon gives way when asked, a tool does or is about to finish, and an application stays. */
export const ROLES = ['application', 'daemon', 'tool'] as const
export type Role = (typeof ROLES)[number]

export interface Holder {
  pid: number
  role: Role
}

/** The answer to `hello`, which is the first request on every connection, in every version. */
export interface Greeting extends Holder {
  /** Pids mean the same to two processes only if these are equal. */
  pidSpace: string
  /** Which applications may join: 'all', or those of the owner's process but for this copy of the package. */
  shares?: string | undefined
  /** Whether it said `shared: 'owner'`, and so gives way to no one. */
  insists: boolean
}

export interface OwnerStatus extends Holder {
  /** Of the daemon that cleans the store now, if one does. */
  daemonPid?: number
  stats: StoreStats
  tables: TableSize[]
  settings: Settings
  goals: SpaceGoal[]
}

/** What an owner's heartbeats tell its clients, if the store has a replica. */
export interface ReplicaNews {
  stats: ReplicationStats
  /** The last change, and the log's clock, that `stats` takes in. */
  commit: number
  clock: number
}

/** What cleaning the archive did. */
export interface Tidied {
  segmentsCleaned: number
  movedBytes: number
}

export interface Failure {
  code: ErrorCode
  message: string
  /** A duplicate's index, index key and key, as a tuple. */
  duplicate?: Uint8Array | undefined
}

export interface Joining {
  /** The same for every connection that the client makes. */
  id: Uint8Array
  /** For an application: whether it was opened with `evict`. */
  evicts?: boolean | undefined
  /** Of the store that the client has had open, if it has; unsigned. */
  salt?: number | undefined
  /** How soon the client's writes must be synced. */
  syncIntervalMs?: number | undefined
}

export type Answer =
  /** The receipt of a proposal that has been committed. */
  | Uint8Array
  /** What the proposal read has changed. */
  | { readonly kind: 'conflict' }
  /** The log failed while it wrote or synced the proposal, so only the next recovery can tell whether that is stored. */
  | { readonly kind: 'unknown'; readonly failure: Failure }

/** A table, a span of it in latin1, and when the wait began. */
export interface WishFields {
  table: string
  start: string
  end: string | undefined
  reverse: boolean
  sinceMs: number
}

/** The calls of a process that writes. `join` comes first. */
export interface GuestCalls {
  /** Gives the receipt of the client's last proposal that was committed. */
  join(joining: Joining): Promise<Uint8Array | null>
  /** The start of a proposal that is too large for one frame. `offset` is where the bytes belong in it. */
  stage(bytes: Uint8Array, offset: number): Promise<void>
  /** The only call that writes. If it fails, the proposal has been refused. */
  commit(bytes: Uint8Array, offset: number): Promise<Answer>
  /** Resolves once the client has the lock. Its next proposal ends that. */
  lock(lengthMs: number, isFirm: boolean): Promise<void>
  unlock(): Promise<void>
  /** For a take that has found nothing: resolves when it is worth another try. */
  awaitEntry(id: number, wish: WishFields): Promise<void>
  stopWaiting(id: number): Promise<void>
  /** Pairs of a segment and an ordinal. */
  noteReads(entries: readonly number[]): Promise<void>
  /** Gives the owner's steps, once it has taken over the client's. */
  exchangeExpiry(steps: readonly ExpiryStep[]): Promise<ExpiryStep[]>
  /** Keeps inodes from being freed. Says whether they all still exist. */
  holdFiles(inos: readonly number[]): Promise<boolean>
  releaseFile(ino: number): Promise<void>
  /** Takes over an inode that has lost its name. */
  adoptFile(ino: number): Promise<void>
  /** Makes the client's writes durable if `sync`, and forgets the client. */
  leave(sync: boolean): Promise<void>
}

export interface OwnerCalls extends GuestCalls {
  usage(shard: number): Promise<PackedUsage>
  goals(): Promise<SpaceGoal[]>
  segwait(timeoutMs: number): Promise<{ timedOut: boolean }>
  /** For a segment that the client could not read by itself. */
  entries(shard: number, segment: number): Promise<SegmentEntry[]>
  bmapv(entries: readonly SegmentEntry[]): Promise<(Address | null | undefined)[]>
  markv(entries: readonly SegmentEntry[], options?: MarkvOptions): Promise<number>
  markvSegments(shard: number, segments: readonly number[], options?: SegmentMoveOptions): Promise<SegmentMove>
  /** Many at once, so that they share a checkpoint. Gives null for each that was freed. */
  segclean(segments: readonly { shard: number; segment: number }[]): Promise<(Failure | null)[]>
  seal(shard: number, segment: number, retire?: boolean): Promise<void>
  trim(shard: number): Promise<void>

  status(): Promise<OwnerStatus>
  stats(): Promise<StoreStats>
  segments(): Promise<SegmentInfo[]>
  /** Resolves once the index entries of cleared ranges have been removed. */
  swept(): Promise<void>
  sync(): Promise<void>
  syncRemote(): Promise<void>
  configure(changes: SavedOptions): Promise<Settings>
  /** The path must be absolute. */
  split(options: SplitRequest): Promise<SplitReport>
  /** It goes on for as long as this connection lasts. */
  purge(): Promise<PurgeReport>
  archive(job: ArchiveJob): Promise<JobReport>
  /** The archive's part of `clean`, for as long as this connection lasts. Null if the store has no archive. */
  tidyArchive(): Promise<Tidied | null>

  /**
   * Keeps the state after `commit` and later ones, in the segments below `belowId`, while this connection lasts and its
   * heartbeats arrive. A later call moves the pin, or with no commit lets go of it.
   */
  pin(commit?: number, belowId?: number): Promise<void>
  /** Keeps the changes after `commit`, on the same terms as `pin`. */
  keepChanges(commit: number): Promise<void>
  /** The highest durable commit. With `afterCommit`, the answer waits for a later change, which is synced at once. */
  durable(afterCommit?: number): Promise<number>
  /** Inline cleaning stands aside while this connection lasts and its heartbeats arrive. */
  attachDaemon(pid: number): Promise<void>
  /** Asks a daemon or a tool to close the store. An application does so only for another that `insists`. */
  giveWay(insists?: boolean): Promise<void>
}

export type CallName = keyof OwnerCalls

/** The calls that are done as they arrive, and may be sent without asking for a reply. */
export const NOTES: readonly CallName[] = ['unlock', 'stopWaiting', 'pin', 'noteReads']

/** It may wait for any time, so it does not count among the calls in flight. It has a limit of its own. */
export const LONG_CALL: CallName = 'awaitEntry'

/** Only the fields that travel. */
export function plainEntry({ segment, offset, table, key, version, bytes }: SegmentEntry): SegmentEntry {
  return { segment, offset, table, key, version, bytes }
}

const entries = listOf(
  shaped<SegmentEntry>({ segment: whole, offset: whole, table: whole, key: bytes, version: whole, bytes: whole }),
  MAX_ITEMS_PER_CALL,
)

const archiveJob = shaped<ArchiveJob>({
  action: oneOf(...ARCHIVE_ACTIONS),
  segment: optional(whole),
  all: optional(flag),
  detach: optional(flag),
  holder: optional(text),
})

const ARGUMENTS: { [Name in CallName]: Checks<Parameters<OwnerCalls[Name]>> } = {
  usage: [whole],
  goals: [],
  segwait: [whole],
  entries: [whole, whole],
  bmapv: [entries],
  markv: [entries, optional(shaped<MarkvOptions>({ together: optional(flag) }))],
  markvSegments: [
    whole,
    listOf(whole, MAX_ITEMS_PER_CALL),
    optional(
      shaped<SegmentMoveOptions>({
        together: optional(flag),
        mostEntries: optional(whole),
        forSplit: optional(flag),
      }),
    ),
  ],
  segclean: [listOf(shaped({ shard: whole, segment: whole }), MAX_ITEMS_PER_CALL)],
  seal: [whole, whole, optional(flag)],
  trim: [whole],
  status: [],
  stats: [],
  segments: [],
  swept: [],
  sync: [],
  syncRemote: [],
  configure: [record],
  split: [shaped<SplitRequest>({ shard: optional(whole), path: optional(text), unlessMadeSince: optional(whole) })],
  purge: [],
  archive: [archiveJob],
  tidyArchive: [],
  pin: [optional(whole), optional(whole)],
  keepChanges: [whole],
  durable: [optional(whole)],
  attachDaemon: [whole],
  giveWay: [optional(flag)],
  join: [
    shaped<Joining>({
      id: bytes,
      evicts: optional(flag),
      salt: optional(whole),
      syncIntervalMs: optional(whole),
    }),
  ],
  stage: [bytes, whole],
  commit: [bytes, whole],
  lock: [whole, flag],
  unlock: [],
  awaitEntry: [
    whole,
    shaped<WishFields>({ table: text, start: text, end: optional(text), reverse: flag, sinceMs: whole }),
  ],
  stopWaiting: [whole],
  noteReads: [listOf(whole, MAX_ITEMS_PER_CALL)],
  exchangeExpiry: [listOf(shaped<ExpiryStep>({ timeMs: whole, clock: whole }), MAX_ITEMS_PER_CALL)],
  holdFiles: [listOf(whole, MAX_ITEMS_PER_CALL)],
  releaseFile: [whole],
  adoptFile: [whole],
  leave: [flag],
}

/** One with the id 0 is a heartbeat or a note. */
export interface Request {
  id: number
  call: string
  args: unknown[]
}

/** With the id 0, it is the owner's heartbeat, or an error about the connection, which ends after it. */
export interface Reply {
  id: number
  result?: unknown
  error?: Failure
}

const anything: Check<unknown> = (value) => value
const failure = shaped<Failure>({ code: text as Check<ErrorCode>, message: text, duplicate: optional(bytes) })
const checkRequest = shaped<Request>({ id: whole, call: text, args: listOf(anything, 16) })
const checkReply = shaped<Reply>({ id: whole, result: anything, error: optional(failure) })

export function encodeRequest(request: Request): Buffer {
  const { id, call, args } = request
  const isBare = call === 'commit' && args[1] === 0 && isUint8Array(args[0])
  return isBare ? encodeBareFrame(id, args[0] as Uint8Array) : encodeFrame(request, MAX_REQUEST_JSON_BYTES)
}

export const requestOf = (message: unknown): Request =>
  message instanceof BareMessage
    ? { id: message.id, call: 'commit', args: [message.bytes, 0] }
    : checkRequest(message, 'request')

export const encodeReply = (reply: Reply): Buffer =>
  isUint8Array(reply.result) ? encodeBareFrame(reply.id, reply.result) : encodeFrame(reply, MAX_REPLY_JSON_BYTES)

export const replyOf = (message: unknown): Reply =>
  message instanceof BareMessage ? { id: message.id, result: message.bytes } : checkReply(message, 'reply')

const ARGUMENT_NAMES = new Map(
  Object.entries(ARGUMENTS).map(([call, checks]) => [call, checks.map((_, at) => `In ${call}, argument ${at + 1}`)]),
)

/** Makes a call on behalf of a client, once its name and arguments have been checked. */
export function dispatch(calls: OwnerCalls, { call, args }: Request): Promise<unknown> {
  const names = ARGUMENT_NAMES.get(call)
  if (!names) throw invalid(`The store's owner does not know the call "${call.slice(0, 40)}".`)
  const checks: readonly Check<unknown>[] = ARGUMENTS[call as CallName]
  const checked = checks.map((check, at) => check(args[at], names[at]))
  return (calls[call as CallName] as (...args: unknown[]) => Promise<unknown>)(...checked)
}

export function checkHello({ call, args }: Request): void {
  if (call !== 'hello') throw invalid('The first request on a control connection must be "hello".')
  if (args[0] !== PROTOCOL_VERSION) throw otherRelease()
}

export function otherRelease(): SegstoreError {
  const problem = 'The process that has the store open runs another release of segstore than this program.'
  return new SegstoreError('SEGSTORE_VERSION', `${problem} Use the same in both, or end that process first.`)
}

export function toFailure(error: unknown): Failure {
  if (!(error instanceof SegstoreError)) return { code: 'SEGSTORE_IO', message: messageOf(error) }
  const { code, message, duplicate } = error
  return {
    code,
    message,
    duplicate: duplicate && encodeTuple([duplicate.index, duplicate.indexKey, duplicate.key] as Tuple),
  }
}

export function fromFailure({ code, message, duplicate }: Failure): SegstoreError {
  if (!duplicate) return new SegstoreError(code, message)
  const [index, indexKey, key] = decodeTuple(Buffer.from(duplicate))!
  return new SegstoreError(code, message, { duplicate: { index: index as string, indexKey, key } })
}
