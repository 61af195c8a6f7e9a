import { packUsage } from '../../control/packed-usage.js'
import type { Client } from '../../control/peer.js'
import {
  type Holder,
  type OwnerCalls,
  plainEntry,
  READER_PATIENCE_BEATS,
  type Tidied,
  toFailure,
} from '../../control/protocol.js'
import { closedError, invalid } from '../../errors.js'
import type { ArchiveJob, JobReport } from '../../format/archive-settings.js'
import { isWithinUsersReach } from '../../io/ownership.js'
import { runInSlices } from '../../io/turns.js'
import { Pin } from '../../store/cleaning/pin.js'
import type { StoreStats } from '../../store/engine.js'
import type { Keeper } from '../../store/history/horizon.js'
import type { Owner } from '../../store/owner.js'
import type { PurgeReport, Session, SplitReport, SplitRequest } from '../../store/session.js'
import type { Guests } from './guests.js'

export interface Answerable extends Session {
  readonly owner: Owner
  readonly guests: Guests
  split(request: SplitRequest): Promise<SplitReport>
  purge(signal?: AbortSignal): Promise<PurgeReport>
  runArchiveJob(job: ArchiveJob): Promise<JobReport>
  tidyArchive(signal?: AbortSignal): Promise<Tidied | null>
}

/** Who is here: the owner itself, and the daemons that clean for it. */
export interface Attendance extends Holder {
  readonly daemonPid: number | undefined
  readonly isClosing: boolean
  giveWay(isInsisted: boolean): void
  attachDaemon(pid: number): () => void
}

/** Silent heartbeats after which a client loses what it holds. */
const DAEMON_PATIENCE_BEATS = 5

/** How an owner answers one client. */
export function answersFor(session: Answerable, here: Attendance, client: Client): OwnerCalls {
  const { owner } = session
  const { calls } = owner
  const pin = new Pin(owner.log, Infinity)
  const stats = (): StoreStats => ({ ...owner.stats(), ownerChanges: session.engine.ownerChanges })
  return {
    ...session.guests.answersFor(client),

    usage: async (shard) => runInSlices(owner.log.disk, packUsage(await calls.usage(shard))),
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

    status: async () => {
      await owner.swept()
      const goals = await calls.goals()
      const { pid, role, daemonPid } = here
      return {
        pid,
        role,
        daemonPid,
        stats: stats(),
        tables: owner.tableSizes(),
        settings: session.settings(),
        goals,
      }
    },
    stats: async () => owner.swept().then(stats),
    segments: async () => owner.segments(),
    swept: () => owner.chores.swept(),
    sync: () => owner.settled().then(() => owner.parts.syncer.sync()),
    syncRemote: () => session.syncRemote().finally(() => client.sendNews()),
    configure: async (changes) =>
      Object.keys(changes).length > 0
        ? session.configure(changes).finally(() => client.sendNews())
        : session.settings(),
    split: async (request) => session.split(checkedSplit(session.directory, request)),
    purge: () => session.purge(client.gone),
    archive: (job) => session.runArchiveJob(job),
    tidyArchive: () => session.tidyArchive(client.gone),

    pin: async (commit, belowId = Infinity) => {
      pin.moveTo(commit ?? Infinity)
      pin.belowId = commit === undefined ? -Infinity : belowId
      client.hold('pin', READER_PATIENCE_BEATS, () => calls.pin(pin))
    },
    ...historyAnswers(owner, here, client),
    attachDaemon: async (pid) => client.hold('daemon', DAEMON_PATIENCE_BEATS, () => here.attachDaemon(pid)),
    giveWay: async (insists = false) => here.giveWay(insists),
  }
}

/** A reader of history counts as a client, so that the next owner gives it time to say again what it needs. */
function historyAnswers(
  { parts }: Owner,
  here: Attendance,
  client: Client,
): Pick<OwnerCalls, 'keepChanges' | 'durable'> {
  let made: Keeper | undefined
  let keptAfter = Infinity
  const keeper = (): Keeper => {
    if (made) return made
    if (here.isClosing) throw closedError()
    const takeDown = parts.bulletin.putUp()
    client.gone.addEventListener('abort', () => {
      made!.close()
      if (!here.isClosing) takeDown()
    })
    return (made = parts.horizon.keeper())
  }
  const keep = (): (() => void) => {
    void keeper().keepAfter(keptAfter)
    return () => void keeper().keepAfter(Infinity)
  }
  return {
    keepChanges: async (commit) => {
      await keeper().keepAfter((keptAfter = commit))
      client.hold('changes', READER_PATIENCE_BEATS, keep)
    },
    durable: (afterCommit) => keeper().durable(afterCommit),
  }
}

/** A daemon that runs as root must not make directories, or take devices, for whoever may use the socket. */
function checkedSplit(directory: string, request: SplitRequest): SplitRequest {
  if (request.path === undefined || isWithinUsersReach(directory, request.path)) return request
  const problem = `Another user's process has the store open, and ${JSON.stringify(request.path)} is not the store's user's.`
  throw invalid(`${problem} Make it and give it to that user with "chown", or stop that process first.`)
}
