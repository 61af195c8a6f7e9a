import type { SegstoreError } from '../errors.js'
import { turnTaker } from '../files/turns.js'
import { MiB } from '../format/limits.js'
import { realDisk } from '../io/real-disk.js'
import { readCheckpoint } from '../log/checkpoint-files.js'
import { openSession } from '../session/open-session.js'
import type { Engine, KeyRange, Location, Reader, TableName } from '../store/engine.js'
import type { FollowerEngine } from '../store/follower-engine.js'

const PAGE_KEYS = 256
/** Each value is read once, so a cache pays only for the archive, which is read in whole blocks. */
export const ARCHIVE_CACHE_BYTES = 64 * MiB

/** One fixed state of a store, to be read at length. */
export class Source {
  // A pin at the owner lasts only while this process's heartbeats get their turn.
  private readonly takeTurn = turnTaker()

  constructor(
    readonly reader: Reader,
    private readonly reading: Engine['reading'] = async (reads) => reads(),
  ) {}

  async *locations(table: TableName, range: KeyRange = {}, limit = Infinity): AsyncGenerator<Location> {
    for (let rest = range, left = limit; left > 0; left -= PAGE_KEYS) {
      const page = this.reader.scan(table, rest, Math.min(left, PAGE_KEYS))
      yield* page
      if (page.length < PAGE_KEYS) return
      const { key } = page[PAGE_KEYS - 1]
      rest = range.reverse
        ? { ...rest, upper: key, upperExclusive: true }
        : { ...rest, lower: key, lowerExclusive: true }
      await this.takeTurn()
    }
  }

  value(location: Location): Promise<Buffer> {
    return this.read((reader) => reader.read(location))
  }

  async read<T>(reads: (reader: Reader) => T): Promise<T> {
    await this.takeTurn()
    return this.reading(() => reads(this.reader))
  }
}

/**
 * Gives `work` the store as it is now. It takes no lock; a live owner is asked to keep what the view needs.
 * With `onDamage`, a store with a damaged summary opens too, without what that hides.
 */
export async function withSource<T>(
  directory: string,
  work: (source: Source, engine: FollowerEngine) => Promise<T>,
  onDamage?: (damage: SegstoreError) => void,
): Promise<T> {
  const cacheBytes = readCheckpoint(realDisk, directory).settings.archive ? ARCHIVE_CACHE_BYTES : 0
  const session = await openSession(directory, { readOnly: true, cacheBytes }, { onDamage })
  try {
    const engine = session.engine as FollowerEngine
    const view = await engine.pinnedView()
    return await work(new Source(view, (reads) => engine.reading(reads)), engine).finally(() => view.close())
  } finally {
    await session.close()
  }
}
