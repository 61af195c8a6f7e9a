import { clean, type CleanReport, type CleanRequest } from '../../cleaner/clean.js'
import type { PolicyName } from '../../cleaner/policies.js'
import type { Role, Tidied } from '../../control/protocol.js'
import { closedError, ioError } from '../../errors.js'
import type { ArchiveJob, JobReport } from '../../format/archive-settings.js'
import type { Settings } from '../../format/store-state.js'
import type { Disk, Lock } from '../../io/disk.js'
import { realDisk } from '../../io/real-disk.js'
import { findCheckpoint, readCheckpoint } from '../../log/checkpoint-files.js'
import type { Log } from '../../log/log.js'
import { OwnerEngine } from '../../store/owner-engine.js'
import { create, recover } from '../../store/recovery/recovery.js'
import { Archiving, type Connect, fetchFromArchive } from '../archiving.js'
import { startChildDaemon } from './child-daemon.js'
import { Desk } from './listener.js'
import { syncAtExit } from './exit.js'
import { cleanFully } from '../full-clean.js'
import { writeHolder } from './holder.js'
import { InlineCleaner } from './inline-cleaner.js'
import { type CheckedOptions, checkSavedOptions, type SavedOptions } from '../options.js'
import { savedEviction } from '../saved-eviction.js'
import type { Session } from '../../store/session.js'
import { changedSettings, checkGeometry, newStore } from '../settings.js'
import { takeLock } from './take-lock.js'

/** A store that is open for writing. It holds the lock from before the first write until after the last. */
export class OwnerSession implements Session {
  readonly cleaner: InlineCleaner
  readonly desk: Desk
  private readonly archiving: Archiving
  private readonly log: Log
  private readonly clockAtOpen: number
  private readonly cancelSyncAtExit: () => void
  private readonly ending = new AbortController()
  private readonly cleanings = new Set<Promise<unknown>>()
  private stopChildDaemon: (() => Promise<void>) | undefined
  private closing: Promise<void> | undefined

  static async open(
    disk: Disk,
    directory: string,
    options: CheckedOptions,
    role: Role,
    connect?: Connect,
  ): Promise<OwnerSession> {
    prepareDirectory(disk, directory, options)
    const lock = await takeLock(disk, directory, role)
    let engine: OwnerEngine
    try {
      writeHolder(disk, directory, { pid: process.pid, role })
      const saved = role === 'application' ? undefined : findCheckpoint(disk, directory)?.checkpoint.settings
      if (saved) options = { ...options, ...savedEviction(saved) }
      engine = await openEngine(disk, directory, options)
    } catch (error) {
      release(disk, directory, lock)
      throw error
    }
    const session = new OwnerSession(directory, engine, lock, options, role, connect)
    try {
      if (session.archiving.isWanted) await session.archiving.archiver()
      await session.fitUnderCap()
      // Other processes cannot see a simulated disk.
      if (disk === realDisk) await session.meetOtherProcesses()
    } catch (error) {
      await session.close().catch(() => {})
      throw error
    }
    return session
  }

  private constructor(
    readonly directory: string,
    readonly engine: OwnerEngine,
    private readonly lock: Lock,
    private readonly options: CheckedOptions,
    role: Role,
    connect: Connect | undefined,
  ) {
    this.log = engine.log
    this.clockAtOpen = this.log.clock
    this.cleaner = new InlineCleaner(engine, options.policy, options.cleaner !== 'external')
    this.desk = new Desk(this, role)
    const hasCleaner = (): boolean => options.cleaner !== 'external' || this.desk.daemonPid !== undefined
    this.archiving = new Archiving(engine, hasCleaner, connect)
    fetchFromArchive(engine, options.cacheBytes, connect)
    this.cancelSyncAtExit = syncAtExit(engine)
  }

  clean(request: CleanRequest = {}): Promise<CleanReport> {
    return cleanFully(
      () => this.cleanLocally(request),
      () => this.tidyArchive(request.signal),
      request,
    )
  }

  tidyArchive(signal?: AbortSignal): Promise<Tidied | null> {
    return this.archiving.tidy(signal)
  }

  private async cleanLocally(request: CleanRequest = {}): Promise<CleanReport> {
    if (this.closing) throw closedError()
    const signal = request.signal ? AbortSignal.any([request.signal, this.ending.signal]) : this.ending.signal
    const resume = this.cleaner.standAside()
    const cleaning = this.engine
      .settled()
      .then(() => this.cleaner.settled())
      .then(() => clean(this.engine.calls, { ...request, signal }))
    this.cleanings.add(cleaning)
    try {
      return await cleaning
    } finally {
      this.cleanings.delete(cleaning)
      resume()
    }
  }

  async runArchiveJob(job: ArchiveJob): Promise<JobReport> {
    const report = await (await this.archiving.archiver()).run(job)
    // Only shrinking the files gives back the slots that a push has freed.
    if (job.action === 'push' && !this.log.settings.appendOnly) await this.cleanLocally({ threshold: 1 })
    return report
  }

  settings(): Settings {
    return this.log.settings
  }

  async configure(changes: SavedOptions): Promise<Settings> {
    const checked = checkSavedOptions(changes)
    const save = (): Promise<void> =>
      this.engine.saveSettings(changedSettings(this.engine.keyspace, checked, this.options))
    await (checked.archive === undefined ? save() : this.archiving.reconfigure(save))
    await this.fitUnderCap()
    return this.settings()
  }

  close(): Promise<void> {
    return (this.closing ??= this.finish())
  }

  private async meetOtherProcesses(): Promise<void> {
    const { cleaner, policy } = this.options
    await this.desk.open()
    if (cleaner === 'daemon') this.stopChildDaemon = startChildDaemon(this.directory, policy as PolicyName)
  }

  private async fitUnderCap(): Promise<void> {
    const { space } = this.engine.parts
    if (space.fileSlots <= space.capSlots || this.log.settings.appendOnly) return
    await this.engine.evictIfCrowded()
    await this.cleanLocally()
  }

  private async finish(): Promise<void> {
    this.ending.abort()
    this.desk.turnAwayNewClients()
    const daemonEnded = this.stopChildDaemon?.()
    try {
      await this.engine.close(async () => {
        await Promise.allSettled(this.cleanings)
        await this.archiving.finish(this.log.clock > this.clockAtOpen)
        await this.cleaner.finish(this.log.clock > this.clockAtOpen)
      })
    } finally {
      this.cancelSyncAtExit()
      this.desk.close()
      release(this.log.disk, this.directory, this.lock)
      await daemonEnded
    }
  }
}

/** Refuses, before anything is made or locked, a directory that holds something else and options that cannot work. */
function prepareDirectory(disk: Disk, directory: string, options: CheckedOptions): void {
  if (!options.createIfMissing) return void readCheckpoint(disk, directory)
  if (findCheckpoint(disk, directory)) return
  newStore(options)
  try {
    disk.makeDirectory(directory, 'new store')
  } catch (error) {
    throw ioError(error, `make the directory ${JSON.stringify(directory)}`)
  }
}

async function openEngine(disk: Disk, directory: string, options: CheckedOptions): Promise<OwnerEngine> {
  let found = findCheckpoint(disk, directory)
  if (!found) {
    await create(disk, directory, newStore(options))
    found = findCheckpoint(disk, directory)!
  }
  checkGeometry(found.checkpoint.geometry, options)
  const { cacheBytes, syncInterval: syncIntervalMs, evict, isCache } = options
  const recovered = await recover(disk, directory, found, (keyspace) => changedSettings(keyspace, options, options))
  return new OwnerEngine(recovered, { cacheBytes, syncIntervalMs, evict, isCache })
}

function release(disk: Disk, directory: string, lock: Lock): void {
  writeHolder(disk, directory)
  lock.release()
}
