// Says what an entry is to a user: a key of a table, or a part of a file.
import { hasCode } from '../errors.js'
import { BLOCKS, decodeEntry, decodeInode, INODES, leadingNumber, NAMES, nameOf, ROOT } from '../files/layout.js'
import type { RawName } from '../files/layout.js'
import { locationsOf } from '../files/scan.js'
import type { Steps } from '../io/turns.js'
import type { Location, Reader, TableName } from '../store/engine.js'

export type Subject = { table: TableName; key: Buffer } | { file: Buffer }

export class Subjects {
  private tree: { names: Map<number, [number, RawName]>; owners: Map<number, number> } | undefined

  constructor(private readonly reader: Reader) {}

  /** A record of a file whose path is lost stays a key of its table. `readTree` must have run. */
  of(table: TableName, key: Buffer): Subject {
    const path = [BLOCKS, INODES, NAMES].includes(table) && key.length >= 6 ? this.pathOfRecord(table, key) : undefined
    return path === undefined ? { table, key } : { file: Buffer.from(path || '/', 'latin1') }
  }

  private pathOfRecord(table: TableName, key: Buffer): RawName | undefined {
    const { names, owners } = this.tree!
    let path = table === NAMES ? `/${nameOf(key)}` : ''
    let ino = table === BLOCKS ? owners.get(leadingNumber(key)) : leadingNumber(key)
    // Damage can make a loop.
    for (let steps = 0; ino !== ROOT; steps++) {
      const named = ino === undefined ? undefined : names.get(ino)
      if (!named || steps > names.size) return undefined
      ino = named[0]
      path = `/${named[1]}${path}`
    }
    return path
  }

  *readTree(): Steps<void> {
    if (this.tree) return
    const names = new Map<number, [number, RawName]>()
    const owners = new Map<number, number>()
    for (const [{ key }, value] of this.readable(NAMES)) {
      const { ino, name } = decodeEntry(key, value)
      names.set(ino, [leadingNumber(key), name])
      yield
    }
    for (const [{ key }, value] of this.readable(INODES)) {
      const { ino, content } = decodeInode(leadingNumber(key), value)
      owners.set(content, ino)
      yield
    }
    this.tree = { names, owners }
  }

  private *readable(table: TableName): Generator<[Location, Buffer]> {
    for (const location of locationsOf(this.reader, table)) {
      try {
        yield [location, this.reader.read(location)]
      } catch (error) {
        if (!hasCode(error, 'SEGSTORE_CORRUPT', 'SEGSTORE_ARCHIVED')) throw error
      }
    }
  }
}

export function distinct(subjects: readonly Subject[]): Subject[] {
  const identity = (subject: Subject): string =>
    'file' in subject ? subject.file.toString('hex') : `${subject.key.toString('hex')} ${subject.table}`
  return [...new Map(subjects.map((subject) => [identity(subject), subject])).values()]
}
