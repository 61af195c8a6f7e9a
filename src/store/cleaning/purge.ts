import { sweep } from '../../cleaner/sweep.js'
import { firstBatch } from '../../cleaner/victims.js'
import { appendOnlyError, hasCode, SegstoreError } from '../../errors.js'
import { DamageError } from '../../format/segment-reader.js'
import { baseTableOf, leasesOf, SWEEPS } from '../../format/table-definition.js'
import { BITS_TABLE_ID, CATALOG_TABLE_ID } from '../../format/tables.js'
import { NO_SLOT, type SegmentInfo } from '../../format/usage.js'
import { sleep } from '../../io/timers.js'
import { runInSlices, type Steps } from '../../io/turns.js'
import { Span } from '../../keys/span.js'
import { eraseUnused, hasOldPadding } from '../../log/erasure.js'
import type { Log } from '../../log/log.js'
import type { Segment } from '../../log/segment.js'
import { eraseResults } from '../client/receipts.js'
import type { Engine, Writer } from '../engine.js'
import type { Owner } from '../owner.js'
import type { OwnerParts } from '../owner-parts.js'
import { INTERNAL_TABLE_PREFIX, type TableName } from '../read/reader.js'
import type { PurgeReport } from '../session.js'
import { dropDeadCursors } from '../tables/build.js'
import { dropDeadLeases } from '../tables/take.js'

/** Transactions and most iterators end within this many polls, and a client lets go of its pin. */
const PATIENCE_POLLS = 100
const POLL_MS = 15
const MOST_NAMED_TABLES = 10

type Parts = Pick<
  OwnerParts,
  'log' | 'keyspace' | 'syncer' | 'checkpointer' | 'sweeper' | 'housekeeper' | 'horizon' | 'calls'
>

/** What a purge needs from around the owner. */
export interface PurgeHelpers {
  /** Undefined for a store that applies a replica, whose writer has made the deletes that a purge begins with. */
  readonly engine: Pick<Engine, 'write'> | undefined
  readonly cleaner: { makeRoom(purpose: 'delete'): Promise<boolean> }
  readonly archiving: {
    empty(segments: readonly SegmentInfo[]): Promise<void>
    /** Removes what is due, and gives how many objects are left that are no segment of the store. */
    removeUnused(): Promise<number>
  }
  readonly replicating: { catchUp(): Promise<void> }
  /** Throws to stop the purge. */
  readonly checkWanted: () => void
}

/**
 * One erasure of all that was dead when it began. `run` has the steps. Each is one that the store takes anyway, or writes
 * zeros where nothing counts, so a crash anywhere loses nothing.
 */
export class Purge {
  private readonly parts: Parts
  private readonly log: Log
  private readonly damaged = new Set<Segment>()

  constructor(
    private readonly owner: Pick<Owner, 'chores' | 'reader'> & { readonly parts: Parts },
    private readonly helpers: PurgeHelpers,
  ) {
    this.parts = owner.parts
    this.log = owner.parts.log
  }

  /** One at a time. If something is out of reach, it erases the rest and then rejects. */
  async run(): Promise<PurgeReport> {
    const { log, parts } = this
    if (log.settings.appendOnly) throw appendOnlyError()
    const before = { ...log.counters }
    log.isErasing = true
    try {
      // 1. From here on, whatever is written goes into zeros.
      await parts.checkpointer.settled()
      for (const shard of log.shards) await this.inSlices(eraseUnused(log, shard))

      // 2. Let all die that only tells of the dead: index entries, cursors, leases, receipts, tombstones and markers.
      const unsweptTables = await this.markAllDead()

      // 3. Move what is live out of each segment that holds anything else.
      const victims = await this.inSlices(this.findVictims())
      await this.endHistory()
      const left = await this.empty(victims)

      // 4. Write the runs again, and then the checkpoints.
      await this.rewriteIndex()
      const archiveObjectsKept = await this.helpers.archiving.removeUnused()
      // A file that was cut short must stay so, too.
      for (const shard of log.shards) shard.unsyncedBytes++
      await parts.syncer.sync()

      if (left.length > 0 || unsweptTables.length > 0) throw await this.explain(left, unsweptTables)
      const { segmentsCleaned, movedBytes } = log.counters
      return {
        segmentsCleaned: segmentsCleaned - before.segmentsCleaned,
        movedBytes: movedBytes - before.movedBytes,
        archiveObjectsKept,
      }
    } finally {
      log.isErasing = false
    }
  }

  /** Gives the ids of the tables whose cleared entries have to wait for a view. */
  private async markAllDead(): Promise<number[]> {
    const { owner, helpers } = this
    const { keyspace, sweeper, checkpointer } = this.parts
    await owner.chores.finish().catch((error: unknown) => {
      // A build that cannot go on keeps nothing but its cursor.
      if (owner.reader.hasTable(SWEEPS)) throw error
    })
    helpers.checkWanted()
    await helpers.engine?.write(dropDeadCursors)
    for (const table of owner.reader.tableNames().filter((name) => owner.reader.hasTable(leasesOf(name)))) {
      await this.writeInPages((writer, span) => dropDeadLeases(writer, table, span))
    }
    await this.writeInPages(eraseResults)

    const { clock } = this.log
    const unswept = (): number[] =>
      [...keyspace.catalog.clears].filter(([, [{ version }]]) => version <= clock).map(([id]) => id)
    for (let polls = 0; ; polls++, await this.poll()) {
      await this.inSlices(sweeper.sweepAll())
      if ((unswept().length === 0 && !sweeper.waitsForViews) || polls === PATIENCE_POLLS) break
    }
    const waiting = sweeper.waitsForViews ? keyspace.catalog.tables().map(({ id }) => id) : unswept()

    while (!checkpointer.saveBits()) {
      if (!(await helpers.cleaner.makeRoom('delete'))) throw noRoom('to record what is deleted')
    }
    return waiting
  }

  private async writeInPages(writePage: (writer: Writer, span: Span) => Span | undefined): Promise<void> {
    for (let rest: Span | undefined = new Span(); rest;) {
      const span: Span = rest
      rest = await this.helpers.engine?.write((writer) => writePage(writer, span))
    }
  }

  private *findVictims(): Steps<Segment[]> {
    const { log, parts } = this
    const victims: Segment[] = []
    for (const segment of [...log.segments.values()]) {
      yield
      const hasDead = segment.freeing || !parts.keyspace.liveness.deadBitsOf(segment).isEmpty
      try {
        if (!hasDead && !(yield* hasOldPadding(log, segment))) continue
      } catch (error) {
        if (!(error instanceof DamageError)) throw error
      }
      log.shards[segment.shard].seal(segment)
      victims.push(segment)
    }
    return victims
  }

  /** History is made of dead entries. Its readers get a moment, so that those which keep up lose nothing. */
  private async endHistory(): Promise<void> {
    const { horizon } = this.parts
    const { commit } = this.log.lastChange
    await this.helpers.replicating.catchUp()
    for (let polls = 0; polls < PATIENCE_POLLS && horizon.isAwaited(commit); polls++) await this.poll()
    horizon.giveUp(commit)
  }

  /** Gives the victims that could not be freed. */
  private async empty(victims: Segment[]): Promise<Segment[]> {
    const { log, damaged } = this
    const isThere = (segment: Segment): boolean => log.segments.get(segment.id) === segment
    for (let polls = 0; ;) {
      const count = (victims = victims.filter(isThere)).length
      const wanted = victims.filter((segment) => !damaged.has(segment))
      if (wanted.length === 0 || polls === PATIENCE_POLLS) return victims
      const ids = new Set(wanted.map(({ id }) => id))
      for (const shard of new Set(wanted.map(({ shard }) => shard))) await this.emptyBatch(shard, ids)
      polls = victims.filter(isThere).length < count ? 0 : polls + 1
      if (polls > 0) await this.poll()
    }
  }

  private async emptyBatch(shard: number, ids: ReadonlySet<number>): Promise<void> {
    const { calls } = this.parts
    this.helpers.checkWanted()
    const usage = await calls.usage(shard)
    const free = usage.segments.filter(({ id, pinnedBytes }) => ids.has(id) && pinnedBytes === 0)
    const local = free.filter(({ slot }) => slot !== NO_SLOT).sort((a, b) => a.liveBytes - b.liveBytes)
    const onError = (error: unknown, { id }: SegmentInfo): void => {
      if (!hasCode(error, 'SEGSTORE_CORRUPT')) throw error
      const segment = this.log.segments.get(id)
      if (segment) this.damaged.add(segment)
    }
    if (local.length === 0) return free.length > 0 ? this.helpers.archiving.empty(free) : undefined
    const freed = await sweep(calls, firstBatch(local, usage), usage.segmentSize, { onError })
    const first = this.log.segments.get(local[0].id)
    const lacksRoom = freed.length === 0 && first && first.liveEntries > 0 && !this.damaged.has(first)
    if (lacksRoom) await this.helpers.cleaner.makeRoom('delete')
  }

  private async rewriteIndex(): Promise<void> {
    const { keyspace, checkpointer, housekeeper } = this.parts
    const { upkeep, files } = keyspace.index
    await keyspace.index.rebuilt()
    const rewriting = upkeep.rewriter()
    // A replaced file gives back its room only with a checkpoint.
    for (let removals = -1, isDone = false; !isDone;) {
      if (files.removals === removals) throw noRoom('to write the index again')
      removals = files.removals
      isDone = await this.inSlices(rewriting())
      await checkpointer.save()
    }
    housekeeper.wake()
    await files.syncRemovals()
  }

  private async explain(left: Segment[], unsweptTables: number[]): Promise<SegstoreError> {
    const { calls, keyspace } = this.parts
    const ids = (segments: Segment[]): string =>
      segments
        .slice(0, 10)
        .map(({ id }) => id)
        .join(', ')
    const failed = (code: SegstoreError['code'], cause: string): SegstoreError =>
      new SegstoreError(code, `The purge is incomplete: ${cause}, and purge again. All else has been erased.`)
    const pinned = left.filter((segment) => calls.pinnedBytesOf(segment) > 0)
    if (pinned.length > 0 || unsweptTables.length > 0) {
      const isOurs = unsweptTables.length > 0 || pinned.some(({ pinnedBytes }) => pinnedBytes > 0)
      const holder = isOurs && keyspace.history.hasViews ? 'an open snapshot, iterator or transaction' : OF_ANOTHER
      const tables = await this.inSlices(this.tablesIn(pinned, unsweptTables))
      const segments = pinned.length > 0 ? ` (segments ${ids(pinned)}${pinned.length > 10 ? ' and more' : ''})` : ''
      return failed('SEGSTORE_BUSY', `${holder} keeps old data of ${tables}${segments}. Close it`)
    }
    const broken = left.filter((segment) => this.damaged.has(segment) || segment.slot === NO_SLOT)
    if (broken.length === 0) return noRoom('to move what is live')
    const advice = 'Delete the keys that "segstore check" names, or repair the store'
    return failed('SEGSTORE_CORRUPT', `segments ${ids(broken)} are damaged, and could not be emptied. ${advice}`)
  }

  /** The tables that have dead entries in these segments, in words. */
  private *tablesIn(segments: Segment[], tableIds: number[]): Steps<string> {
    const { catalog, liveness } = this.parts.keyspace
    const ids = new Set(tableIds)
    for (const segment of segments) {
      const dead = liveness.deadBitsOf(segment)
      yield* this.log.walk(segment, ({ table, ordinal }) => dead.has(ordinal) && ids.add(table), { onDamage: () => {} })
    }
    for (const id of [BITS_TABLE_ID, CATALOG_TABLE_ID]) ids.delete(id)
    const names = [...new Set([...ids].flatMap((id) => describeTable(catalog.owning(id)?.name)))].sort()
    const rest = names.splice(MOST_NAMED_TABLES).length
    return (names.join(', ') || 'the store') + (rest > 0 ? ` and ${rest} more` : '')
  }

  private async poll(): Promise<void> {
    await sleep(POLL_MS)
    this.helpers.checkWanted()
  }

  private inSlices<T>(steps: Steps<T>): Promise<T> {
    this.helpers.checkWanted()
    return runInSlices(this.log.disk, steps, this.helpers.checkWanted)
  }
}

const OF_ANOTHER = 'a snapshot, iterator or transaction of a reader or a client'

function describeTable(name: TableName | undefined): string | [] {
  if (name === undefined) return 'a dropped table'
  const shown = baseTableOf(name) ?? name
  if (shown.startsWith(INTERNAL_TABLE_PREFIX)) return []
  return shown === '' ? 'the default table' : `table ${JSON.stringify(shown)}`
}

function noRoom(purpose: string): SegstoreError {
  const advice = 'Raise maxBytes, or free some space on the disk, and purge again.'
  return new SegstoreError('SEGSTORE_FULL', `The purge is incomplete: there is no room ${purpose}. ${advice}`)
}
