import { hasCode } from '../../errors.js'
import type { ArchiveLocation } from '../../format/archive-settings.js'
import { CHUNKED, type Entry } from '../../format/entry.js'
import { realDisk } from '../../io/real-disk.js'
import { runInSlices, type Steps } from '../../io/turns.js'
import { Key } from '../../keys/key.js'
import { Log } from '../../log/log.js'
import { loadFetcher } from '../../session/archiving.js'
import type { Location, TableName, TableSize } from '../../store/engine.js'
import { Keyspace } from '../../store/keyspace/keyspace.js'
import { Lookup } from '../../store/read/lookup.js'
import { Values } from '../../store/read/values.js'
import type { Rebuilt } from '../../store/recovery/inquest.js'
import { rebuild } from '../../store/recovery/rebuild.js'
import { tableSizes } from '../../store/statistics.js'
import { counted, formatCount } from '../../terminal/units.js'
import { forgivingDisk } from '../inspect/forgiving-disk.js'
import type { OnPhase, OnProgress } from '../inspect/scan.js'
import { readStoreFiles, type StoreFiles } from '../inspect/store-files.js'
import { ARCHIVE_CACHE_BYTES, Source, TOOL_KEYSPACE } from '../source.js'
import { DamageSurvey } from './damage-survey.js'
import { classOf, type Count, countLost, type Losses, sumOf, Tally } from './losses.js'
import { notesOnDefinitions } from './lost-definitions.js'
import { LostSummaries, type RestoredTable } from './lost-summaries.js'

export interface SalvageOptions {
  onPhase: OnPhase
  /** Called between slices of work. It may throw to end it. */
  onResume?: () => void
  /** Whether to fetch archived values. Otherwise they are taken to be sound. */
  fetches?: boolean
  /** Where archived segments are, if that went with the checkpoints. */
  archive?: ArchiveLocation | undefined
}

interface Findings {
  survey: DamageSurvey
  rebuilt: Rebuilt
  lostWrites: Entry[]
  restored: RestoredTable[]
}

export interface Salvaged {
  /** Undefined if it cannot be read. */
  value: Buffer | undefined
  /** Whether a write that is lost may have deleted or replaced it. */
  isDoubtful: boolean
}

/** All that can be read of a damaged store, and how much that lacks. It writes nothing to it, and must be closed. */
export class Salvage {
  readonly source: Source
  /** Without those that were restored in vain. */
  readonly tables: TableSize[]
  private readonly tallies = { keys: new Tally(), records: new Tally() }
  /** Tables that are taken for a user's, but may be segstore's own. */
  private readonly misnamed: Set<TableName>

  private readonly shardBytes: number[]

  static async open(directory: string, options: SalvageOptions): Promise<Salvage> {
    const files = readStoreFiles(directory)
    const log = new Log(forgivingDisk, directory, files.checkpoint, 'read')
    const keyspace = new Keyspace(log, TOOL_KEYSPACE)
    try {
      if (options.archive) log.settings = { ...log.settings, archive: { ...options.archive, localBytes: 0 } }
      const findings = await runInSlices(realDisk, load(keyspace, files, options.onPhase), options.onResume)
      return new Salvage(keyspace, files, findings, options.fetches)
    } catch (error) {
      keyspace.close()
      throw error
    }
  }

  private constructor(
    readonly keyspace: Keyspace,
    private readonly files: StoreFiles,
    private readonly findings: Findings,
    private readonly fetches = false,
  ) {
    const { log, catalog } = keyspace
    const values = new Values(log, 0, () => loadFetcher(() => log, ARCHIVE_CACHE_BYTES))
    const reader = new Lookup(keyspace, values, new Key(log.geometry.hashSeed))
    this.source = new Source(
      reader,
      fetches && log.archived.size > 0 ? (reads) => values.fetches.run(reads) : undefined,
    )
    this.shardBytes = log.shards.map(({ file }) => file.sizeBytes())
    const guessed = new Set(findings.restored.flatMap(({ table, note }) => (note ? table.name : [])))
    this.tables = tableSizes(keyspace).filter(({ name, keys }) => keys > 0 || !guessed.has(name))
    const missing = files.checkpoint.largestTables.filter(({ name }) => !catalog.byName.has(name))
    this.misnamed = missing.some(({ name }) => classOf(name) !== 'keys') ? guessed : new Set()
  }

  get hasStaleCheckpoints(): boolean {
    return this.findings.survey.isStale
  }

  get hasGaps(): boolean {
    return this.findings.survey.hasGaps
  }

  /** Those that a damaged summary seems to hold, and that would have changed what reads show. */
  get lostWrites(): Entry[] {
    const { catalog, expiry } = this.keyspace
    return this.findings.lostWrites.filter((entry) => {
      const table = catalog.owning(entry.table)
      if (table && (!classOf(table.name) || entry.version <= table.floorVersion)) return false
      const current = table && this.source.reader.locate(table.name, entry.key)
      if (current) return current.version < entry.version
      return !entry.isTombstone && !expiry.hasExpired(entry)
    })
  }

  get notes(): string[] {
    const { survey, rebuilt, restored } = this.findings
    const notes = [...this.files.problems, ...survey.notes]
    for (const { table, note } of restored) if (note && table.keys > 0) notes.push(note)
    if (rebuilt.withLostBits.size > 0) {
      notes.push(`It is not known which entries of ${counted(rebuilt.withLostBits.size, 'segment')} were deleted.`)
    }
    const { checkpoint } = survey
    if (survey.hasGaps) {
      const listed = checkpoint?.largestTables ?? []
      notes.push(...notesOnDefinitions(this.source.reader, this.keyspace.catalog, this.findings.lostWrites, listed))
    }
    if (checkpoint && survey.hasGaps) {
      const when = checkpoint.closed ? 'when it was closed' : `at commit ${formatCount(checkpoint.commit)}`
      const later = checkpoint.closed ? '' : ' It was not closed, so nothing has counted the later writes.'
      notes.push(`The store held ${counted(checkpoint.keys, 'key')} ${when}.${later}`)
    }
    return notes
  }

  /** Call it once for each key that the source shows, but for those of secondary indexes. */
  async read(table: TableName, location: Location): Promise<Salvaged> {
    const isDoubtful = this.isDoubtful(location)
    const tally = this.tallies[classOf(table)!]
    let value: Buffer | undefined
    const lose = (): Salvaged => {
      tally[isDoubtful ? 'doubtfulAndLost' : 'lost']++
      return { value, isDoubtful }
    }
    if (this.isCutOff(location)) return lose()
    try {
      value = await this.source.value(location)
    } catch (error) {
      if (hasCode(error, 'SEGSTORE_CORRUPT')) return lose()
      if (this.fetches || !hasCode(error, 'SEGSTORE_ARCHIVED')) throw error
    }
    if (!value && location.flags & CHUNKED) tally.unread++
    else tally[isDoubtful || this.misnamed.has(table) ? 'doubtful' : 'sound']++
    return { value, isDoubtful }
  }

  /** For a caller that wants only the losses. */
  async readAll(onProgress: OnProgress): Promise<void> {
    const total = sumOf(this.tables, 'keys') + sumOf(this.tables, 'records')
    let done = 0
    for (const { name } of this.tables.filter((table) => classOf(table.name))) {
      for await (const location of this.source.locations(name)) {
        await this.read(name, location)
        onProgress(++done, total)
      }
    }
  }

  /** Once every key has been read. */
  losses(): Losses {
    const { survey, rebuilt } = this.findings
    const { checkpoint } = survey
    const isListWhole = checkpoint !== undefined && checkpoint.largestTables.length >= this.tables.length
    const isCurrent = checkpoint?.commit === survey.lastCommit
    const count = (kind: keyof Losses, held: number | undefined): Count => {
      const found = sumOf(this.tables, kind)
      if (kind === 'records' && found === 0 && !held) return { atLeast: 0, atMost: 0 }
      return countLost(this.tallies[kind], {
        held: isCurrent && survey.hasGaps ? held : undefined,
        found,
        // Without dead bits, nothing says which of the expired keys had been swept.
        isFoundProven: checkpoint?.keyspace !== undefined && rebuilt.unproven.size === 0,
        unseenEntries: rebuilt.unseenEntries,
        mayLackLaterWrites: !checkpoint || survey.mayLackLaterWrites || survey.mismatched.size > 0,
      })
    }
    const records = isListWhole ? sumOf(checkpoint.largestTables, 'records') : undefined
    return { keys: count('keys', checkpoint?.keys), records: count('records', records) }
  }

  close(): void {
    this.keyspace.close()
  }

  /** A missing shard may take millions of values, and an error for each would cost more than the whole salvage. */
  private isCutOff({ segment, offset }: Location): boolean {
    if (!this.files.lost.has(segment)) return false
    const { segments, geometry } = this.keyspace.log
    const { shard, slot } = segments.get(segment)!
    return slot * geometry.segmentBytes + offset >= this.shardBytes[shard]
  }

  private isDoubtful({ segment, version }: Location): boolean {
    const { survey, rebuilt } = this.findings
    if (survey.mayLackLaterWrites || survey.mismatched.has(segment) || rebuilt.withLostBits.has(segment)) return true
    return version < survey.lostUpTo && rebuilt.unproven.has(segment)
  }
}

function* load(keyspace: Keyspace, files: StoreFiles, onPhase: OnPhase): Steps<Findings> {
  const { log, catalog, expiry } = keyspace
  const survey = new DamageSurvey(log, files.surveyed ? undefined : files.checkpoint, files.hasWrongShard)
  const summaries = new LostSummaries(log)
  const restored: RestoredTable[] = []
  expiry.adopt(files.checkpoint)
  yield* survey.run(onPhase('Reading', 'segments'), expiry)
  if (survey.hasGaps) yield* summaries.read(survey)
  const rebuilt = yield* rebuild(keyspace, {
    checkpoint: survey.checkpoint,
    lastCommit: survey.lastCommit,
    onDamage: () => {},
    onProgress: onPhase('Sorting', 'steps'),
    afterCatalog: () => restored.push(...summaries.restoreTables(catalog, survey.checkpoint)),
  })
  return { survey, rebuilt, lostWrites: summaries.writes, restored }
}
