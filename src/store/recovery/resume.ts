// The quick way to open: the checkpoint has the counts, names the runs, and says where each segment's dead bits lie.
import type { Entry } from '../../format/entry.js'
import type { SavedKeyspace } from '../../format/saved-keyspace.js'
import { CATALOG_TABLE_ID } from '../../format/tables.js'
import type { Steps } from '../../io/turns.js'
import { Span } from '../../keys/span.js'
import type { Keyspace } from '../keyspace/keyspace.js'

/**
 * Reads only the summaries that are newer than the runs. The log must have the checkpoint's rows.
 * For a bulk read, it gives what is wrong with the index's files.
 */
export function* resume(keyspace: Keyspace, saved: SavedKeyspace): Steps<string[]> {
  const { log, index, catalog } = keyspace
  for (const { id, address } of saved.bits) log.segments.get(id)!.savedBits = address
  keyspace.version = log.clock
  keyspace.load.records = saved.records
  keyspace.load.keyBytes = saved.keyBytes

  let indexDamage: string[] = []
  if (keyspace.isBulk) {
    indexDamage = yield* index.resumeIfSound(saved.index)
    for (const segment of log.segments.values()) yield void keyspace.liveness.deadBitsOf(segment)
  } else index.resume(saved.index)
  const uncovered = keyspace.liveEntries(index.covered, log.position(), (entry) => index.add(entry))
  while (!uncovered.next().done) {
    yield
    yield* keyspace.spillIfFull()
  }
  index.endLoading()

  yield* loadCatalog(keyspace)
  for (const { id, keys, liveBytes } of saved.tables) Object.assign(catalog.owning(id) ?? {}, { keys, liveBytes })
  for (const { id, version } of saved.clears) catalog.addClear({ tableId: id, version })
  keyspace.nextExpiryMs = 0
  return indexDamage
}

/** Makes the tables from their live markers, oldest first. */
export function* loadCatalog({ index, catalog }: Keyspace): Steps<void> {
  let markers: Entry[] = []
  for (let rest: Span | undefined = new Span(); rest; yield) {
    const page: { rows: Entry[]; rest: Span | undefined } = index.scan(CATALOG_TABLE_ID, rest, 0, Infinity, (entry) =>
      entry.copy(),
    )
    markers = markers.concat(page.rows)
    rest = page.rest
  }
  for (const [count, marker] of markers.sort((a, b) => a.version - b.version).entries()) {
    catalog.load(marker)
    if (count % 1024 === 1023) yield
  }
}

/** What `resume` needs, but for the index. */
export function summarize({ log, catalog, load: { records, keyBytes } }: Keyspace): Omit<SavedKeyspace, 'index'> {
  const bits: SavedKeyspace['bits'] = []
  for (const { id, savedBits } of log.segments.values()) if (savedBits) bits.push({ id, address: savedBits })
  const wholeClears = [...catalog.clears.values()].flat().filter(({ range }) => !range)
  const clears = wholeClears.map(({ tableId, version }) => ({ id: tableId, version }))
  return { bits, tables: catalog.tables(), clears, records, keyBytes }
}
