import { ioError, SegstoreError } from '../errors.js'
import type { Checkpoint } from '../format/checkpoint.js'
import type { Entry } from '../format/entry.js'
import type { Disk } from '../io/disk.js'
import { Key } from '../keys/key.js'
import { checkpointStamp, readCheckpoint } from '../log/checkpoint-files.js'
import { notAStore } from '../log/directory.js'
import { runSteps } from '../io/turns.js'
import { Log } from '../log/log.js'
import { Segment } from '../log/segment.js'
import type { TailPart } from '../log/tail.js'
import { BaseEngine } from './base-engine.js'
import type { Bytes, Engine, TableName, View } from './engine.js'
import { Archived } from './read/fetches.js'
import { CHECKPOINTS_TO_CATCH_UP, readMovingTail, replayCommit, restore, type Restored } from './recovery/restore.js'
import { runInSlices } from '../io/turns.js'
import { Overtaken, Values } from './read/values.js'

/** A read of the current state is overtaken again only if the owner frees its new address within microseconds. */
const READ_ATTEMPTS = 20
const VIEW_READ_ATTEMPTS = 3

export interface FollowerOptions {
  cacheBytes: number
  /** For tools: gets damage, and the store opens without what that hides. */
  onDamage?: (damage: SegstoreError) => void
}

/** A read-only store. It takes no lock and writes nothing; it reads the same summaries that recovery does. */
export class FollowerEngine extends BaseEngine implements Engine {
  readonly readOnly = true
  /** Asks the owner to free nothing until the function that it gives is called. Undefined if no owner answers. */
  pinAtOwner: () => Promise<(() => void) | undefined> = async () => undefined
  private stamp = ''
  private freedSinceSweep = 0
  private isInRead = false
  /** Stays set if a reload fails, which leaves the log out of step with the keys. */
  private isReloading = false
  private readonly appliedKey: Key

  static async open(disk: Disk, directory: string, options: FollowerOptions): Promise<FollowerEngine> {
    const latest = (): Checkpoint => readCheckpoint(disk, directory)
    const checkpoint = latest()
    if (checkpoint.epoch === 0) throw notAStore(directory, 'its creation was cut short', 'Open it for writing once.')
    const log = new Log(disk, directory, checkpoint, 'read')
    try {
      const restored = await runInSlices(disk, restore(log, checkpoint, { latest, onDamage: options.onDamage }))
      return new FollowerEngine(restored, latest, options)
    } catch (error) {
      log.close()
      throw ioError(error, 'read the store')
    }
  }

  private constructor(
    { keyspace }: Restored,
    private readonly latest: () => Checkpoint,
    private readonly options: FollowerOptions,
  ) {
    const wasFreed = (segment: Segment): boolean => {
      const { rows, nextSegmentId } = latest()
      return segment.id < nextSegmentId && !rows.some(({ id, slot }) => id === segment.id && slot === segment.slot)
    }
    super(keyspace, new Values(keyspace.log, options.cacheBytes, wasFreed))
    this.appliedKey = new Key(this.log.geometry.hashSeed)
  }

  get(table: TableName, key: Bytes): Buffer | undefined {
    this.checkOpen()
    return this.catchingUp(READ_ATTEMPTS, () => this.current.get(table, key))
  }

  async reading<T>(reads: () => T): Promise<T> {
    this.checkOpen()
    const attempt = (): T => this.catchingUp(READ_ATTEMPTS, reads)
    try {
      return attempt()
    } catch (error) {
      if (!(error instanceof Archived)) throw error
    }
    return this.values.fetches.read(attempt)
  }

  async pinnedView(): Promise<View> {
    const release = await this.pinAtOwner()
    try {
      // What was freed before the pin must not be in the view.
      if (release) this.refresh()
      return this.view(release)
    } catch (error) {
      release?.()
      throw error
    }
  }

  async write(): Promise<never> {
    this.checkOpen()
    throw readOnlyError()
  }

  async sync(): Promise<void> {
    this.checkOpen()
  }

  refresh(): void {
    this.checkOpen()
    const { log } = this
    try {
      let stamp = checkpointStamp(log.disk, log.directory)
      for (let firstGeneration: number | undefined; ;) {
        if (!this.rollForward(stamp === this.stamp ? undefined : this.latest())) return this.reload()
        this.stamp = stamp
        firstGeneration ??= log.generation
        stamp = checkpointStamp(log.disk, log.directory)
        // If no checkpoint came between, no slot was reused under us.
        if (stamp === this.stamp || log.generation >= firstGeneration + CHECKPOINTS_TO_CATCH_UP) return
      }
    } catch (error) {
      throw ioError(error, 'read the store')
    }
  }

  async close(): Promise<void> {
    if (!this.values.fetches.isIdle) await this.values.fetches.settled()
    if (!this.isClosed) this.log.close()
    this.isClosed = true
  }

  protected beforeRead(): void {
    this.checkOpen()
  }

  protected override viewing<T>(read: () => T): T {
    return this.catchingUp(VIEW_READ_ATTEMPTS, read)
  }

  /** Only the outermost read catches up and starts again, so that reads made together see one state. */
  private catchingUp<T>(attempts: number, read: () => T): T {
    if (this.isInRead) return read()
    this.isInRead = true
    try {
      for (let attempt = 1; ; attempt++) {
        try {
          return read()
        } catch (error) {
          if (!(error instanceof Overtaken) || attempt === attempts) throw error
          this.refresh()
        }
      }
    } finally {
      this.isInRead = false
    }
  }

  /** Applies the commits since the last one. False if some are gone, or if there is a new owner. */
  private rollForward(checkpoint: Checkpoint | undefined): boolean {
    const { log } = this
    if (this.isReloading || (checkpoint && checkpoint.epoch !== log.epoch)) return false
    const rows = new Map(checkpoint?.rows.map((row) => [row.id, row]))
    const hasLeftSlot = (segment: Segment): boolean =>
      !!checkpoint &&
      segment.id < checkpoint.nextSegmentId &&
      (segment.id === 0 || rows.get(segment.id)?.slot !== segment.slot)
    if (checkpoint) for (const segment of log.rows().filter(hasLeftSlot)) log.shards[segment.shard].vacate(segment)
    for (const shard of log.shards) shard.measure()

    const tail = readMovingTail(log, false)
    for (const parts of tail.commits) this.apply(parts)
    if (tail.damage || log.lastCommit < (checkpoint?.commit ?? 0)) return false
    if (checkpoint) this.adopt(checkpoint, log.rows().filter(hasLeftSlot), rows)
    return true
  }

  private apply(parts: TailPart[]): void {
    const { keyspace, appliedKey } = this
    const entries: Entry[] = []
    replayCommit(this.log, parts, (entry) => entries.push(entry))
    // Parts lie in different heads. Versions give back the order in which their entries were written.
    if (parts.length > 1) entries.sort((a, b) => a.version - b.version)
    for (const entry of entries) keyspace.apply(keyspace.recordFor(appliedKey.setFrom(entry)), appliedKey, entry)
  }

  private adopt(checkpoint: Checkpoint, leftSlot: Segment[], rows: Map<number, Checkpoint['rows'][number]>): void {
    const { log } = this
    for (const segment of leftSlot) if (segment.id === 0 || !rows.has(segment.id)) log.remove(segment)
    for (const segment of leftSlot) log.stubs.forget(segment.id)
    for (const row of checkpoint.rows) {
      const segment = log.segments.get(row.id)
      if (row.id === 0 && !log.shards[row.shard].slots[row.slot]) log.add(new Segment(row))
      if (!segment || row.state === 'active') continue
      log.shards[row.shard].seal(segment)
      if (segment.slot !== row.slot) log.relocate(segment, row.slot)
      segment.state = row.state
    }
    log.settings = checkpoint.settings
    log.generation = checkpoint.generation
    log.counters.segmentsCleaned = checkpoint.counters.segmentsCleaned
    this.freedSinceSweep += leftSlot.length
    if (this.freedSinceSweep <= log.segments.size) return
    this.freedSinceSweep = 0
    this.keyspace.sweep()
  }

  private reload(): void {
    const { latest, log } = this
    this.stamp = ''
    this.isReloading = true
    const checkpoint = latest()
    if (checkpoint.geometry.salt !== log.geometry.salt)
      throw notAStore(log.directory, 'another has taken its place', 'Open it again.')
    if (checkpoint.epoch !== log.epoch) this.values.dropCache()
    this.replaceKeyspace(runSteps(restore(log, checkpoint, { latest, onDamage: this.options.onDamage })).keyspace)
    this.isReloading = false
  }
}

export function readOnlyError(): SegstoreError {
  return new SegstoreError(
    'SEGSTORE_READ_ONLY',
    'The store was opened with readOnly. Open it without that to change it.',
  )
}
