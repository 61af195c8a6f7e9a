import { NO_BYTES } from '../../format/bytes.js'
import type { Entry } from '../../format/entry.js'
import { type Binary, type Span, toBinary } from '../../keys/span.js'
import type { Log } from '../../log/log.js'
import { OldEntries, OldEntry } from './old-entries.js'
import { firstPassing } from './search.js'

/** What an old entry takes in memory, beyond its key. */
const OLD_ENTRY_BYTES = 320
const STEP_ENTRIES = 512

/** The state after some commit, which any number of views may share. */
export interface Moment {
  readonly version: number
  views: number
  /** Old entries that this moment needs and answers for. Others may need them too. */
  readonly held: OldEntry[]
}

const prefixOf = (table: number): string => String.fromCharCode(table >> 8, table & 255)

/**
 * What open views still see of the entries that have died since. A view reads the index for entries up to its version,
 * and here for the rest.
 *
 * - An entry is kept once, however many views need it, and only if one does.
 * - It pins its segment for as long as it is kept.
 */
export class History {
  memoryBytes = 0
  /** Oldest first. */
  private readonly moments: Moment[] = []
  private readonly entries = new OldEntries()
  /** Entries whose moment has ended, and that must be handed to another or let go. */
  private readonly orphans: OldEntry[][] = []

  constructor(private readonly log: Log) {}

  get hasViews(): boolean {
    return this.moments.length > 0
  }

  get isEmpty(): boolean {
    return this.memoryBytes === 0
  }

  get oldest(): Moment | undefined {
    return this.moments.at(0)
  }

  get oldestVersion(): number {
    return this.moments[0]?.version ?? Infinity
  }

  get newestVersion(): number {
    return this.moments.at(-1)?.version ?? -1
  }

  open(version: number): Moment {
    if (this.newestVersion !== version) this.moments.push({ version, views: 0, held: [] })
    const moment = this.moments[this.moments.length - 1]
    moment.views++
    return moment
  }

  close(moment: Moment): void {
    if (--moment.views > 0) return
    this.moments.splice(this.firstMomentFrom(moment.version), 1)
    if (moment.held.length > 0) this.orphans.push(moment.held)
    this.releaseSome()
  }

  /** Call as a live entry dies. */
  remember(entry: Entry, untilVersion: number): void {
    const holder = this.holderFor(entry.version, untilVersion)
    if (!holder) return
    const old = new OldEntry().assign(entry)
    old.untilVersion = untilVersion
    // Or it would keep a whole page of the index in memory.
    old.keySource = NO_BYTES
    old.name = prefixOf(entry.table) + toBinary(entry.key)
    this.entries.add(old)
    holder.held.push(old)
    this.count(old, 1)
  }

  /** The entry's key is not to be used. */
  find(table: number, key: Binary, version: number): Entry | undefined {
    return this.entries.find(prefixOf(table) + key, version)
  }

  /** Visits the span's old entries that are seen at `version`, with their keys, until `visit` returns false. */
  scan(table: number, span: Span, version: number, visit: (entry: Entry, key: Binary) => boolean): void {
    const prefix = prefixOf(table)
    this.entries.scan(prefix, span, version, (old) => visit(old, old.name.slice(prefix.length)))
  }

  /** Returns false if there was nothing to do. */
  releaseSome(): boolean {
    const orphans = this.orphans.at(-1)
    if (!orphans) return false
    for (const old of orphans.splice(-STEP_ENTRIES)) {
      const heir = this.holderFor(old.version, old.untilVersion)
      if (heir) heir.held.push(old)
      else this.release(old)
    }
    if (orphans.length === 0) this.orphans.pop()
    return true
  }

  get hasWork(): boolean {
    return this.orphans.length > 0
  }

  /** The middle one of the moments that need an entry, so that it changes hands seldom in whatever order they end. */
  private holderFor(version: number, untilVersion: number): Moment | undefined {
    if (version > this.newestVersion) return undefined
    const [first, end] = [this.firstMomentFrom(version), this.firstMomentFrom(untilVersion)]
    return first < end ? this.moments[(first + end) >> 1] : undefined
  }

  private firstMomentFrom(version: number): number {
    return firstPassing(this.moments, (moment) => moment.version >= version)
  }

  private release(old: OldEntry): void {
    this.entries.remove(old)
    this.count(old, -1)
  }

  private count(old: OldEntry, sign: 1 | -1): void {
    this.memoryBytes += sign * (OLD_ENTRY_BYTES + old.keyBytes)
    const segment = this.log.segments.get(old.segment)
    if (segment) segment.pinnedBytes += sign * old.bytes
  }
}
