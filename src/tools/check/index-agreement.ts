// Whether the index says what the log does. One is in the order of keys and the other in that of writing, so each is
// read once, and summed up in a digest for each segment that does not depend on the order.
import { mix } from '../../format/checksum.js'
import { Entry, EXPIRES } from '../../format/entry.js'
import type { Steps } from '../../io/turns.js'
import { asExpiringEntry, EXPIRY_TABLE_ID } from '../../keys/expiry-order.js'
import { Key } from '../../keys/key.js'
import { Span } from '../../keys/span.js'
import type { Keyspace } from '../../store/keyspace/keyspace.js'
import { counted } from '../../terminal/units.js'
import type { OnProgress } from '../inspect/scan.js'
import { tableLabel } from '../inspect/table-label.js'
import type { Problem } from './problem.js'

/** A scan does not use the filters, so one record in this many is also looked up. */
const RECORDS_PER_LOOKUP = 64

export function* compareIndexWithLog(keyspace: Keyspace, onProgress: OnProgress): Steps<Problem[]> {
  const { log, index, catalog } = keyspace
  const key = new Key(log.geometry.hashSeed)
  const found = new Entry()
  const differences = new Map<number, number>()
  const keysByTable = new Map<number, number>([[EXPIRY_TABLE_ID, 0]])
  let done = 0
  const add = (entry: Entry, times: number): void => {
    const { segment, ordinal, offset, valueBytes, flags, version, expiresAtMs } = entry
    const place = mix(mix(mix(key.setFrom(entry).hash, ordinal), offset), valueBytes)
    const digest = mix(mix(mix(place, flags), version), expiresAtMs)
    differences.set(segment, ((differences.get(segment) ?? 0) + times * digest) | 0)
    done += Math.abs(times)
  }

  const logged = keyspace.liveEntries(undefined, log.position(), (entry) => {
    add(entry, entry.flags & EXPIRES ? 2 : 1)
    keysByTable.set(entry.table, (keysByTable.get(entry.table) ?? 0) + 1)
  })
  while (!logged.next().done) yield onProgress(done, 2 * keyspace.load.records)

  const unfound = new Set<number>()
  for (const table of keysByTable.keys()) {
    const samples: Entry[] = []
    const take = (record: Entry): undefined => {
      if (done % RECORDS_PER_LOOKUP === 0 && table !== EXPIRY_TABLE_ID) samples.push(record.copy())
      add(table === EXPIRY_TABLE_ID ? asExpiringEntry(record) : record, -1)
    }
    for (let rest: Span | undefined = new Span(); rest; yield onProgress(done, 2 * keyspace.load.records)) {
      rest = index.scan(table, rest, 0, Infinity, take).rest
      for (const sample of samples.splice(0)) if (!index.get(key.setFrom(sample), found)) unfound.add(sample.segment)
    }
  }

  const problems: Problem[] = []
  const wrong = [...differences].filter(([id, difference]) => difference !== 0 || unfound.has(id))
  if (wrong.length > 0) {
    const message = `The index disagrees with the log on ${counted(wrong.length, 'segment')}, such as ${wrong[0][0]}.`
    problems.push({ kind: 'index', message, remedy: 'rebuild' })
  }
  for (const { id, name, keys } of catalog.byName.values()) {
    const count = keysByTable.get(id) ?? 0
    const message = `The table ${tableLabel(name)} is said to have ${counted(keys, 'key')}, where there are ${count}.`
    if (count !== keys) problems.push({ kind: 'usage', message, remedy: 'rebuild' })
  }
  return problems
}
