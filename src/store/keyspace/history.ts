import { Entry } from '../../format/entry.js'
import { entriesWithin, sortedMap } from '../../keys/sorted-map.js'
import { type Binary, type Span, toBinary } from '../../keys/span.js'
import type { Log } from '../../log/log.js'

/** What an old entry takes in memory, beyond its key. */
const OLD_ENTRY_BYTES = 320
const STEP_ENTRIES = 512

/** An entry that has died, and that the views from its own version up to `untilVersion` still see. */
class OldEntry extends Entry {
  untilVersion = 0
  name = ''
}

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
  /** By table and key, oldest first. */
  private readonly entries = sortedMap<OldEntry[]>()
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
    old.name = prefixOf(entry.table) + toBinary(entry.key)
    const versions = this.entries.get(old.name)
    if (versions) versions.push(old)
    else this.entries.set(old.name, [old])
    holder.held.push(old)
    this.count(old, 1)
  }

  /** The entry's key is not to be used. */
  find(table: number, key: Binary, version: number): Entry | undefined {
    return seenAt(this.entries.get(prefixOf(table) + key), version)
  }

  /** Each key of the span that has old entries, with the one that is seen at `version`, if any. */
  *within(table: number, span: Span, version: number): Generator<[Binary, Entry | undefined]> {
    for (const [key, versions] of entriesWithin(this.entries, prefixOf(table), span))
      yield [key, seenAt(versions, version)]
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
    return firstFrom(this.moments, version)
  }

  private release(old: OldEntry): void {
    const versions = this.entries.get(old.name)!
    if (versions.length === 1) this.entries.delete(old.name)
    else versions.splice(firstFrom(versions, old.version), 1)
    this.count(old, -1)
  }

  private count(old: OldEntry, sign: 1 | -1): void {
    this.memoryBytes += sign * (OLD_ENTRY_BYTES + old.keyBytes)
    const segment = this.log.segments.get(old.segment)
    if (segment) segment.pinnedBytes += sign * old.bytes
  }
}

function seenAt(versions: OldEntry[] | undefined, version: number): Entry | undefined {
  const old = versions?.[firstFrom(versions, version + 1) - 1]
  return old && version < old.untilVersion ? old : undefined
}

/** Where the first item is whose version is not below this one. */
function firstFrom(items: readonly { version: number }[], version: number): number {
  let low = 0
  for (let high = items.length; low < high;) {
    const middle = (low + high) >> 1
    if (items[middle].version < version) low = middle + 1
    else high = middle
  }
  return low
}
