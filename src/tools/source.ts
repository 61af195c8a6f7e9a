import { MiB } from '../format/limits.js'
import { realDisk } from '../io/real-disk.js'
import { TurnBudget } from '../io/turns.js'
import { type Page, Span } from '../keys/span.js'
import { readCheckpoint } from '../log/checkpoint-files.js'
import { openSession, type Wiring } from '../session/open-session.js'
import type { Engine, KeyRange, Location, Reader, TableName, View } from '../store/engine.js'
import type { KeyspaceOptions } from '../store/keyspace/keyspace.js'

const PAGE_KEYS = 256
/** Each value is read once, so a cache pays only for the archive, which is read in whole blocks. */
export const ARCHIVE_CACHE_BYTES = 64 * MiB
/** A tool passes over the keys once, and gains little from keeping them. A copy has two such indexes. */
export const TOOL_INDEX_BYTES = 32 * MiB
export const TOOL_KEYSPACE: KeyspaceOptions = { indexBytes: TOOL_INDEX_BYTES, isBulk: true }

/** One fixed state of a store, to be read at length. */
export class Source {
  // A pin at the owner lasts only while this process's heartbeats get their turn.
  private readonly budget = new TurnBudget(realDisk)

  constructor(
    public reader: Reader,
    private readonly reading: <T>(reads: () => T) => Promise<T> = async (reads) => reads(),
  ) {}

  async *locations(table: TableName, range: KeyRange = {}, limit = Infinity): AsyncGenerator<Location> {
    for await (const rows of this.pages(table, range, limit)) yield* rows
  }

  async *pages(table: TableName, range: KeyRange = {}, limit = Infinity): AsyncGenerator<Location[]> {
    for (let rest: Span | undefined = Span.of(range), left = limit; rest && left > 0;) {
      const span: Span = rest
      const page: Page<Location> = await this.read((reader) => reader.page(table, span, Math.min(left, PAGE_KEYS)))
      yield page.rows
      left -= page.rows.length
      rest = page.rest
    }
  }

  /** Called between pages, for a source that does not stay fixed. `flush` writes out what has been read. */
  moveOn?(flush: () => Promise<void>): Promise<void>

  value(location: Location): Promise<Buffer> {
    return this.read((reader) => reader.read(location))
  }

  async read<T>(reads: (reader: Reader) => T): Promise<T> {
    await this.budget.overdue()
    return this.reading(() => reads(this.reader))
  }
}

/**
 * Gives `work` the store as it is now. It takes no lock; a live owner is asked to keep what the view needs.
 * With `onDamage`, a store with a damaged summary opens too, without what that hides.
 */
export async function withSource<T>(
  directory: string,
  work: (source: Source, engine: Engine, view: View) => Promise<T>,
  wiring: Pick<Wiring, 'onDamage' | 'isBulk'> = {},
): Promise<T> {
  const cacheBytes = readCheckpoint(realDisk, directory).settings.archive ? ARCHIVE_CACHE_BYTES : 0
  const session = await openSession(directory, { readOnly: true, cacheBytes, indexBytes: TOOL_INDEX_BYTES }, wiring)
  try {
    const engine = session.engine
    const view = await engine.pinnedView()
    return await work(new Source(view, (reads) => view.reading(reads)), engine, view).finally(() => view.close())
  } finally {
    await session.close()
  }
}
