// Makes a tree of what is left of one, in the new store, so that every file that can be read has a path.
import { BLOCK_BYTES, blockOf, BLOCKS, decodeEntry, decodeInode, encodeEntry, encodeInode } from '../../files/layout.js'
import { type Inode, INODES, LAST_NUMBER, leadingNumber, nameKey, NAMES } from '../../files/layout.js'
import { numberKey, ORPHANS, ORPHANS_LISTED, ROOT, S_IFDIR, S_IFMT, S_IFREG, STATE } from '../../files/layout.js'
import { numbersIn } from '../../files/orphans.js'
import { recoverFiles } from '../../files/volume.js'
import type { Engine, Location, TableName } from '../../store/engine.js'
import { counted } from '../../terminal/units.js'
import { Batches } from '../batches.js'
import { writeChanges } from '../changes.js'
import { refuseIfInterrupted } from '../copy-tables.js'
import { Source } from '../source.js'

export interface Mended {
  /** Keys in NAMES whose files are gone. */
  lostNames: Buffer[]
  /** Keys in INODES of files with holes, which cannot be told from lost blocks. */
  holed: Buffer[]
  notes: string[]
}

export class TreeMender {
  private readonly mended: Mended = { lostNames: [], holed: [], notes: [] }
  private readonly inodes = new Map<number, Inode>()
  private readonly parents = new Map<number, number>()
  private readonly batches: Batches
  private lastNumber = ROOT

  constructor(
    private readonly engine: Engine,
    private readonly signal: AbortSignal | undefined,
  ) {
    this.batches = new Batches((changes) => writeChanges(engine, changes))
  }

  async run(): Promise<Mended> {
    const { engine } = this
    if (![INODES, NAMES, BLOCKS].some((table) => engine.scan(table, {}, 1).length > 0)) return this.mended
    for await (const found of this.locationsOf(INODES))
      this.know(decodeInode(leadingNumber(found.key), engine.read(found)))
    await this.mendNames()
    await this.dropTwins()
    await this.mendBlocks()
    await this.nameTheNameless()
    await this.set(STATE, Buffer.from(LAST_NUMBER), numberKey(this.lastNumber))
    await this.set(STATE, Buffer.from(ORPHANS_LISTED), Buffer.alloc(0))
    await this.batches.flush()
    await recoverFiles(engine)
    return this.mended
  }

  /** A directory whose inode is lost is made anew; a file's name goes. */
  private async mendNames(): Promise<void> {
    for await (const found of this.locationsOf(NAMES)) {
      const { ino, type } = decodeEntry(found.key, this.engine.read(found))
      const parent = leadingNumber(found.key)
      if (!this.inodes.has(parent)) await this.makeDirectory(parent)
      if (!this.inodes.has(ino) && type === S_IFDIR) await this.makeDirectory(ino)
      if (!this.inodes.has(ino)) this.mended.lostNames.push(found.key)
      // A lost rename leaves two names, or a directory inside itself.
      if (this.inodes.has(ino) && !this.parents.has(ino) && !this.liesWithin(parent, ino)) this.parents.set(ino, parent)
      else await this.set(NAMES, found.key, undefined)
    }
  }

  /**
   * A file is replaced by swapping blocks with a nameless one. If half of that is lost, both have the same blocks, and
   * freeing the nameless one would empty the file.
   */
  private async dropTwins(): Promise<void> {
    const isNameless = ({ ino }: Inode): number => Number(!this.parents.has(ino))
    const owned = new Set<number>()
    for (const { ino, content } of this.files.sort((a, b) => isNameless(a) - isNameless(b))) {
      if (owned.has(content) && !this.parents.has(ino)) {
        this.inodes.delete(ino)
        await this.set(INODES, numberKey(ino), undefined)
      }
      owned.add(content)
    }
  }

  private get files(): Inode[] {
    return [...this.inodes.values()].filter(({ mode }) => (mode & S_IFMT) === S_IFREG)
  }

  /** Blocks with no inode become a file of their own. Those past a file's end go. */
  private async mendBlocks(): Promise<void> {
    const owners = new Map(this.files.map((file) => [file.content, { file, bytes: 0 }]))
    const strays = new Map<number, number>()
    for await (const { key, valueBytes } of this.locationsOf(BLOCKS)) {
      const [content, end] = [leadingNumber(key), blockOf(key) * BLOCK_BYTES + valueBytes]
      const owner = owners.get(content)
      this.lastNumber = Math.max(this.lastNumber, content)
      if (!owner) strays.set(content, end)
      else if (end <= owner.file.size) owner.bytes += valueBytes
      else await this.set(BLOCKS, key, undefined)
    }
    for (const { file, bytes } of owners.values()) if (bytes < file.size) this.mended.holed.push(numberKey(file.ino))
    for (const [content, size] of strays) await this.make(this.lastNumber + 1, S_IFREG | 0o600, { content, size })
  }

  private async nameTheNameless(): Promise<void> {
    const orphans = new Set(numbersIn(this.engine, ORPHANS))
    for (const ino of orphans) if (this.parents.has(ino)) await this.set(ORPHANS, numberKey(ino), undefined)
    const nameless = [...this.inodes.values()].filter(
      ({ ino }) => ino !== ROOT && !this.parents.has(ino) && !orphans.has(ino),
    )
    if (nameless.length === 0) return
    let name = 'lost+found'
    while (this.engine.locate(NAMES, nameKey(ROOT, name))) name += '+'
    const home = await this.makeDirectory(this.lastNumber + 1)
    await this.set(NAMES, nameKey(ROOT, name), encodeEntry(home))
    for (const inode of nameless) await this.set(NAMES, nameKey(home.ino, `#${inode.ino}`), encodeEntry(inode))
    this.mended.notes.push(
      `/${name} holds ${counted(nameless.length, 'file or directory', 'files or directories')} whose path is lost.`,
    )
  }

  private async *locationsOf(table: TableName): AsyncGenerator<Location> {
    for await (const location of new Source(this.engine).locations(table)) {
      refuseIfInterrupted(this.signal)
      yield location
    }
  }

  private liesWithin(directory: number, ino: number): boolean {
    let at: number | undefined = directory
    while (at !== undefined && at !== ino) at = this.parents.get(at)
    return at === ino
  }

  private makeDirectory(ino: number): Promise<Inode> {
    return this.make(ino, S_IFDIR | 0o755, { content: ino, size: 0 })
  }

  private async make(ino: number, mode: number, extent: Pick<Inode, 'content' | 'size'>): Promise<Inode> {
    const nowMs = this.engine.nowMs()
    const inode = {
      ino,
      mode,
      ...extent,
      atimeMs: nowMs,
      mtimeMs: nowMs,
      ctimeMs: nowMs,
      birthtimeMs: nowMs,
      target: '',
    }
    this.know(inode)
    await this.set(INODES, numberKey(ino), encodeInode(inode))
    return inode
  }

  private know(inode: Inode): void {
    this.inodes.set(inode.ino, inode)
    this.lastNumber = Math.max(this.lastNumber, inode.ino, inode.content)
  }

  private set(table: TableName, key: Buffer, value: Buffer | undefined): Promise<void> {
    return this.batches.add({ type: value ? 'put' : 'delete', table, key, value })
  }
}
