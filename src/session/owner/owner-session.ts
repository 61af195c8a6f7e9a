import { clean, type CleanReport, type CleanRequest } from '../../cleaner/clean.js'
import type { PolicyName } from '../../cleaner/policies.js'
import type { Role, Tidied } from '../../control/protocol.js'
import type { Sockets } from '../../control/sockets.js'
import { closedError } from '../../errors.js'
import { recoverFiles } from '../../files/volume.js'
import type { ArchiveJob, JobReport } from '../../format/archive-settings.js'
import type { Settings } from '../../format/store-state.js'
import type { Disk, Lock } from '../../io/disk.js'
import { atExit } from '../../io/exit.js'
import { MemoryDisk } from '../../io/memory-disk.js'
import { realDisk } from '../../io/real-disk.js'
import type { Log } from '../../log/log.js'
import { Purge } from '../../store/cleaning/purge.js'
import { Engine } from '../../store/engine.js'
import { Owner } from '../../store/owner.js'
import type { OwnerParts } from '../../store/owner-parts.js'
import type { PurgeReport, SplitReport, SplitRequest } from '../../store/session.js'
import { fitUnderCap } from '../../store/space/fit-under-cap.js'
import { isEarlierIndex, migrateIndex } from '../../store/tables/earlier-indexes.js'
import { Archiving, type Connect } from '../archiving.js'
import { startChildDaemon } from './child-daemon.js'
import { Listener } from './listener.js'
import { cleanFully } from '../full-clean.js'
import { Guests } from './guests.js'
import { writePhase } from './holder.js'
import { InlineCleaner } from './inline-cleaner.js'
import { type CheckedOptions, checkSavedOptions, type SavedOptions } from '../options.js'
import { Replicating } from '../replicating.js'
import type { Answerable } from './answers.js'
import { changedSettings } from '../settings.js'
import type { Joins } from './take-lock.js'

export interface OwnerWiring {
  disk: Disk
  /** Undefined where no other process can be reached. */
  sockets: Sockets | undefined
  role: Role
  joins: Joins
  /** Whether the application asks to be the owner whenever it is there. */
  insists?: boolean | undefined
  /** For a process that may have been a client: its engine, and what turns that into the owner's. */
  member?: { readonly engine: Engine; takeOver(owner: Owner): void } | undefined
  /** Whether the last owner had clients, as a process knows that was one. */
  expectsClients?: boolean | undefined
  /** The object store, if not S3. */
  connect?: Connect | undefined
  /** Whether the store is opened to apply a replica's commits, and so must make none of its own. */
  isApplying?: boolean | undefined
  /** Counts segments, if all of their summaries have to be read. */
  onProgress?: ((done: number, total: number) => void) | undefined
  /** Whether to work out the index, the dead bits and the usage table anew from the log. */
  rebuilds?: boolean | undefined
  /** How long a store goes without a commit before it counts as idle. */
  idleMs?: number | undefined
}

/** A store that is open for writing. It holds the lock from before the first write until after the last. */
export class OwnerSession implements Answerable {
  readonly engine: Engine
  readonly owner: Owner
  readonly listener: Listener
  readonly guests: Guests
  private readonly cleaner: InlineCleaner
  private readonly archiving: Archiving
  private readonly replicating: Replicating
  private readonly log: Log
  private readonly clockAtOpen: number
  /** That sync is why a program which never calls `close` loses nothing. */
  private readonly cancelSyncAtExit: () => void
  private readonly ending = new AbortController()
  private readonly cleanings = new Set<Promise<unknown>>()
  private lastPurge: Promise<unknown> = Promise.resolve()
  private stopChildDaemon: (() => Promise<void>) | undefined
  private closing: Promise<void> | undefined

  /** Only `opening.ts` makes one, and then calls `start` or `resume`. */
  constructor(
    readonly directory: string,
    private readonly parts: OwnerParts,
    private readonly lock: Lock,
    private readonly options: CheckedOptions,
    private readonly wiring: OwnerWiring,
  ) {
    const { syncInterval: syncIntervalMs, evict, isCache } = options
    const isOnDuty = (): boolean => options.cleaner !== 'external' || this.listener.daemonPid !== undefined
    const cleaner = new InlineCleaner(parts, options.policy, options.cleaner !== 'external')
    const archiving = new Archiving(parts, isOnDuty, wiring.connect)
    const makeRoom = async (): Promise<boolean> => (await this.replicating.makeRoom()) || archiving.makeRoom()
    const helpers = { cleaner, archiving: { makeRoom } }
    this.owner = new Owner(parts, { syncIntervalMs, evict, isCache, helpers, isApplying: wiring.isApplying })
    this.replicating = new Replicating(this.owner, wiring.connect)
    this.engine = wiring.member?.engine ?? new Engine(wiring.disk)
    this.guests = new Guests(this.owner, this.engine, wiring.expectsClients ?? false)
    this.listener = new Listener(this, cleaner, wiring)
    this.cleaner = cleaner
    this.archiving = archiving
    this.log = parts.log
    this.clockAtOpen = this.log.clock
    this.cancelSyncAtExit = wiring.disk instanceof MemoryDisk ? () => {} : atExit(() => this.owner.syncNow())
  }

  clean(request: CleanRequest = {}): Promise<CleanReport> {
    return cleanFully(
      () => this.cleanLocally(request),
      () => this.tidyArchive(request.signal),
      request,
    )
  }

  /** One at a time, each after the writes before it. */
  purge(signal?: AbortSignal): Promise<PurgeReport> {
    const { cleaner, archiving, replicating } = this
    const engine = this.wiring.isApplying ? undefined : this.engine
    const checkWanted = (): void => {
      if (this.ending.signal.aborted || signal?.aborted) throw closedError()
    }
    const run = async (): Promise<PurgeReport> => {
      checkWanted()
      await this.owner.settled()
      const report = await new Purge(this.owner, { engine, cleaner, archiving, replicating, checkWanted }).run()
      await replicating.notePurge()
      return report
    }
    const purging = this.lastPurge.then(run)
    this.lastPurge = purging.catch(() => {})
    return purging
  }

  async split(options: SplitRequest): Promise<SplitReport> {
    if (this.closing) throw closedError()
    return this.parts.splitter.split(options, this.owner.settled())
  }

  tidyArchive(signal?: AbortSignal): Promise<Tidied | null> {
    return this.archiving.tidy(signal)
  }

  private async cleanLocally(request: CleanRequest = {}): Promise<CleanReport> {
    if (this.closing) throw closedError()
    const signal = request.signal ? AbortSignal.any([request.signal, this.ending.signal]) : this.ending.signal
    const resume = this.cleaner.standAside()
    const cleaning = this.owner
      .settled()
      .then(() => (request.dryRun ? undefined : this.owner.chores.swept()))
      .then(() => this.cleaner.settled())
      .then(() => clean(this.owner.calls, { ...request, signal }))
    this.cleanings.add(cleaning)
    try {
      return await cleaning
    } finally {
      this.cleanings.delete(cleaning)
      resume()
    }
  }

  async runArchiveJob(job: ArchiveJob): Promise<JobReport> {
    // Not from inside a job: a queued write may be waiting for its turn at the archiver.
    await this.owner.settled()
    const report = await (await this.archiving.archiver()).run(job)
    // Only shrinking the files gives back the slots that a push has freed.
    if (job.action === 'push' && !this.log.settings.appendOnly) await this.cleanLocally({ threshold: 1 })
    return report
  }

  async syncRemote(): Promise<void> {
    if (this.closing) throw closedError()
    await this.owner.settled()
    await this.replicating.flush()
  }

  settings(): Settings {
    return this.log.settings
  }

  async configure(changes: SavedOptions): Promise<Settings> {
    const checked = checkSavedOptions(changes)
    const save = async (): Promise<void> => {
      await this.parts.housekeeper.swept()
      if (this.closing) throw closedError()
      await this.parts.checkpointer.saveSettings(changedSettings(this.parts.keyspace, checked, this.options))
      this.parts.calls.wake()
    }
    await (checked.archive === undefined ? save() : this.archiving.reconfigure(save))
    if (checked.replicate !== undefined) await this.replicating.configure(checked.replicate)
    await this.fitUnderCap()
    await this.parts.splitter.splitOversized()
    return this.settings()
  }

  close(): Promise<void> {
    return (this.closing ??= this.finish())
  }

  /** Takes up all of an owner's duties: the replica, the cap, what the last owner left undone, and the socket. */
  async start(wasClosed: boolean): Promise<void> {
    const { cleaner, policy } = this.options
    await this.replicating.configure(this.options.replicate)
    if (this.archiving.isWanted) await this.archiving.archiver()
    await this.fitUnderCap()
    await this.resume(wasClosed)
    await this.migrateIndexes()
    // A crash may have left blocks of nameless files. Every owner frees them, once it knows that no client has them open.
    if (!this.wiring.expectsClients) await recoverFiles(this.engine)
    const { disk, sockets } = this.wiring
    if (!sockets) return
    writePhase(disk, this.directory, 'open')
    await this.listener.open(sockets)
    this.guests.startGrace()
    if (cleaner === 'daemon' && disk === realDisk)
      this.stopChildDaemon = startChildDaemon(this.directory, policy as PolicyName, this.engine.activity)
  }

  /** Begins to take calls and to clean. It changes no key, and so is all that a store which applies a replica needs. */
  async resume(wasClosed: boolean): Promise<void> {
    if (this.archiving.isWanted) await this.archiving.archiver()
    // The last owner did not get to what closing does.
    if (!wasClosed && !this.wiring.expectsClients) await this.cleaner.catchUp()
    await this.parts.catchUp(wasClosed, this.wiring.expectsClients)
    await this.parts.splitter.splitOversized()
    this.cleaner.start()
    if (this.wiring.member) this.wiring.member.takeOver(this.owner)
    else this.engine.becomeOwner(this.owner)
  }

  private fitUnderCap(): Promise<void> {
    return fitUnderCap(this.parts, this.owner.room, () => this.cleanLocally())
  }

  /** Nothing reads the old tables, so one that cannot be dropped now is left for the next open. */
  private async migrateIndexes(): Promise<void> {
    for (const name of this.owner.reader.tableNames().filter(isEarlierIndex)) {
      await this.engine.write((writer) => migrateIndex(writer, name)).catch(() => {})
    }
  }

  private async finish(): Promise<void> {
    this.ending.abort()
    if (this.wiring.sockets) writePhase(this.log.disk, this.directory, this.listener.leaving)
    this.listener.turnAwayNewClients()
    this.guests.stop()
    const daemonEnded = this.stopChildDaemon?.()
    let unsent: Error | undefined
    try {
      if (!this.wiring.member) await this.engine.stop()
      await this.owner.close(async () => {
        await Promise.allSettled([...this.cleanings, this.lastPurge])
        const hasWritten = this.log.clock > this.clockAtOpen
        // Or a program of many short runs would never get back the room of what it clears.
        if (hasWritten) await this.parts.housekeeper.swept()
        unsent = await this.replicating.finish(hasWritten)
        await this.archiving.finish(hasWritten)
        await this.cleaner.stop()
        if (hasWritten && !this.owner.isShared) await this.cleaner.catchUp()
      })
    } finally {
      this.cancelSyncAtExit()
      if (!this.wiring.member) this.engine.history.close()
      this.listener.close()
      this.lock.release()
      await daemonEnded
    }
    if (unsent) throw unsent
  }
}
