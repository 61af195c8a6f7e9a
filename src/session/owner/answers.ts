import { checkKey, checkName } from '../../api/checks.js'
import { applyRawChanges, dropRawTable } from '../../api/raw-writes.js'
import { packUsage } from '../../control/packed-usage.js'
import type { Client } from '../../control/peer.js'
import {
  type Holder,
  type OwnerCalls,
  plainEntry,
  type RawChange,
  READER_PATIENCE_BEATS,
  type Tidied,
  toFailure,
} from '../../control/protocol.js'
import { closedError, invalid } from '../../errors.js'
import type { ArchiveJob, JobReport } from '../../format/archive-settings.js'
import { isWithinUsersReach } from '../../io/ownership.js'
import { type Engine, INTERNAL_TABLE_PREFIX } from '../../store/engine.js'
import { Pin } from '../../store/cleaning/pin.js'
import type { OwnerEngine } from '../../store/owner-engine.js'
import type { Session, SplitReport, SplitRequest } from '../../store/session.js'
import type { Guests } from './guests.js'

export interface Answerable extends Session {
  readonly engine: OwnerEngine
  /** The engine that knows this process's indexes and open files. */
  readonly front: Engine
  readonly guests: Guests
  split(request: SplitRequest): Promise<SplitReport>
  runArchiveJob(job: ArchiveJob): Promise<JobReport>
  tidyArchive(signal?: AbortSignal): Promise<Tidied | null>
}

/** Who is here: the owner itself, and the daemons that clean for it. */
export interface Attendance extends Holder {
  readonly daemonPid: number | undefined
  readonly isClosing: boolean
  readonly wanted: AbortController
  attachDaemon(pid: number): () => void
}

/** Silent heartbeats after which a client loses what it holds. */
const DAEMON_PATIENCE_BEATS = 5

/** How an owner answers one client. */
export function answersFor(session: Answerable, here: Attendance, client: Client): OwnerCalls {
  const { engine } = session
  const { calls } = engine
  let pin: Pin | undefined
  const front = (): Engine => {
    if (here.isClosing || session.front.isClient) throw closedError()
    return session.front
  }
  return {
    ...session.guests.answersFor(client),

    usage: (shard) => calls.usage(shard),
    packedUsage: async (shard) => packUsage(await calls.usage(shard)),
    goals: () => calls.goals(),
    segwait: async (timeoutMs) => {
      const outcome = await calls.segwait(timeoutMs, client.gone)
      if (here.isClosing) throw closedError()
      return outcome
    },
    entries: async (shard, id) => (await calls.entries(shard, { id })).map(plainEntry),
    bmapv: (entries) => calls.bmapv(entries),
    markv: (entries, options) => calls.markv(entries, options),
    markvSegments: (shard, ids, options) =>
      calls.markvSegments(
        shard,
        ids.map((id) => ({ id })),
        options,
      ),
    segclean: (segments) =>
      Promise.all(segments.map(({ shard, segment }) => calls.segclean(shard, segment).then(() => null, toFailure))),
    seal: (shard, segment, retire) => calls.seal(shard, segment, retire),
    trim: (shard) => calls.trim(shard),

    status: async () => ({
      pid: here.pid,
      role: here.role,
      daemonPid: here.daemonPid,
      stats: engine.stats(),
      tables: engine.tableSizes(),
      settings: session.settings(),
      goals: await calls.goals(),
    }),
    stats: async () => engine.stats(),
    segments: async () => engine.segments(),
    write: async (changes, sync, force) => applyRawChanges(front(), changes.map(checked), sync, force),
    dropTable: async (table) => dropRawTable(front(), checkName(table, "A table's name")),
    sync: () => engine.sync(),
    configure: async (changes) => (Object.keys(changes).length > 0 ? session.configure(changes) : session.settings()),
    split: async (request) => session.split(checkedSplit(session.directory, request)),
    archive: (job) => session.runArchiveJob(job),
    tidyArchive: () => session.tidyArchive(client.gone),

    pin: async (belowId = Infinity) => {
      const held = (pin ??= new Pin(engine.log))
      held.belowId = belowId
      client.hold('pin', READER_PATIENCE_BEATS, () => calls.pin(held))
    },
    attachDaemon: async (pid) => client.hold('daemon', DAEMON_PATIENCE_BEATS, () => here.attachDaemon(pid)),
    giveWay: async () => void (here.role !== 'application' && here.wanted.abort()),
  }
}

/** A daemon that runs as root must not make directories, or take devices, for whoever may use the socket. */
function checkedSplit(directory: string, request: SplitRequest): SplitRequest {
  if (request.path === undefined || isWithinUsersReach(directory, request.path)) return request
  const problem = `Another user's process has the store open, and ${JSON.stringify(request.path)} is not the store's user's.`
  throw invalid(`${problem} Make it and give it to that user with "chown", or stop that process first.`)
}

function checked(change: RawChange): RawChange {
  if (!change.table.startsWith(INTERNAL_TABLE_PREFIX)) {
    checkName(change.table, "A table's name")
    checkKey(change.key)
  }
  if (change.type === 'put' && change.value === undefined) throw invalid('A put needs a value.')
  return change
}
