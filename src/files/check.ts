import { messageOf } from '../errors.js'
import type { Steps } from '../io/turns.js'
import type { Location, Reader } from '../store/engine.js'
import { lastNumber } from './inodes.js'
import { BLOCK_BYTES, blockOf, decodeEntry, decodeInode, leadingNumber, textOf } from './layout.js'
import { BLOCKS, INODES, NAMES, ORPHANS, ROOT, S_IFDIR, S_IFMT, S_IFREG, SHRUNK } from './layout.js'
import { NumberMap } from './number-map.js'
import { areOrphansListed, numbersIn } from './orphans.js'
import { locationsOf } from './scan.js'
import { isValidName } from './walk.js'

interface Seen {
  readonly ino: number
  readonly type: number
  readonly size: number
  parent?: number
}

/** What is wrong with the tree, a sentence each. What a crash left for the next open to free is not wrong. */
export const checkTree = (reader: Reader): Steps<string[]> => new TreeCheck(reader).run()

class TreeCheck {
  private readonly problems: string[] = []
  private readonly inodes = new NumberMap<Seen>().set(ROOT, { ino: ROOT, type: S_IFDIR, size: 0 })
  private readonly contentOwners = new NumberMap<Seen>()

  constructor(private readonly reader: Reader) {}

  *run(): Steps<string[]> {
    let last = Infinity
    this.attempt('The count of inodes', () => (last = lastNumber(this.reader)))
    yield* this.each(INODES, (found) => this.checkInode(found, last))
    yield* this.each(NAMES, (found) => this.checkName(found))
    this.checkReachable()
    yield* this.checkBlocks()
    return this.problems
  }

  private attempt(what: string, check: () => void): void {
    try {
      check()
    } catch (error) {
      this.problems.push(`${what} cannot be read: ${messageOf(error)}`)
    }
  }

  private *each(table: string, check: (found: Location) => void): Steps<void> {
    for (const found of locationsOf(this.reader, table)) {
      yield this.attempt(`Record ${found.key.toString('hex')} of ${table.slice(1)}`, () => check(found))
    }
  }

  private checkInode(found: Location, last: number): void {
    const { ino, mode, size, content } = decodeInode(leadingNumber(found.key), this.reader.read(found))
    const seen = { ino, type: mode & S_IFMT, size }
    this.inodes.set(ino, seen)
    if (Math.max(ino, content) > last) this.problems.push(`Inode ${ino} has a number that would be given out again.`)
    if (seen.type !== S_IFREG) return
    const other = this.contentOwners.get(content)
    if (other !== undefined) this.problems.push(`Inodes ${other.ino} and ${ino} share their blocks.`)
    this.contentOwners.set(content, seen)
  }

  private checkName(found: Location): void {
    const { name, ino, type } = decodeEntry(found.key, this.reader.read(found))
    const directory = leadingNumber(found.key)
    const report = (fault: string): unknown => this.problems.push(`"${textOf(name)}" in inode ${directory} ${fault}.`)
    if (!isValidName(name)) report('is not a valid name')
    if (this.inodes.get(directory)?.type !== S_IFDIR) report('is in no directory')
    const inode = this.inodes.get(ino)
    if (inode === undefined) return void report(`is a dangling name: inode ${ino} is missing`)
    if (inode.type !== type) report(`has another type than its inode, ${ino}`)
    if (inode.parent !== undefined || ino === ROOT) report(`is a second name of inode ${ino}`)
    else inode.parent = directory
  }

  private checkReachable(): void {
    const orphans = new Set(numbersIn(this.reader, ORPHANS))
    const allListed = areOrphansListed(this.reader)
    const settled = new NumberMap<true>().set(ROOT, true)
    for (const { ino, parent } of this.inodes.values()) {
      if (parent !== undefined && orphans.has(ino)) this.problems.push(`Inode ${ino} has a name, yet is to be freed.`)
      if (parent === undefined && ino !== ROOT && allListed && !orphans.has(ino)) {
        this.problems.push(`Inode ${ino} has no name.`)
      }
      const trail = new Set<number>()
      for (let at = parent; at !== undefined && !settled.has(at); at = this.inodes.get(at)?.parent) {
        if (trail.has(at)) {
          this.problems.push(`Directory ${at} lies inside itself.`)
          break
        }
        trail.add(at)
      }
      for (const at of trail) settled.set(at, true)
    }
  }

  private *checkBlocks(): Steps<void> {
    const mayOverhang = new Set([...numbersIn(this.reader, SHRUNK), ...numbersIn(this.reader, ORPHANS)])
    const strays = new Map<number, number>()
    yield* this.each(BLOCKS, ({ key, valueBytes }) => {
      const content = leadingNumber(key)
      const owner = this.contentOwners.get(content)
      const fits = owner && valueBytes <= BLOCK_BYTES && blockOf(key) * BLOCK_BYTES + valueBytes <= owner.size
      if (!fits && !(owner && mayOverhang.has(owner.ino))) strays.set(content, (strays.get(content) ?? 0) + 1)
    })
    for (const [content, count] of strays) {
      const owner = this.contentOwners.get(content)
      const place = owner ? `past the end of inode ${owner.ino}` : `of content ${content}, which no inode owns`
      this.problems.push(`Orphan blocks: ${count} ${place}.`)
    }
  }
}
