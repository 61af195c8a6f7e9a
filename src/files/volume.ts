// The tree of one open store: how it is read and changed, and which of its files are open.
//
// - All that must survive a crash is in tables. The state in memory only keeps open files from being freed, and after a
// crash none is open.
// - An inode is freed only when it has no name, no holder, and no open under way that began while it had a name.
// - Only the store's owner frees inodes. Its clients hold theirs there, and leave their orphans to it.
// - What a crash left is freed while the store opens or, if it has clients, once they have had time to come back.
import { refuseInsideCall } from '../api/callers.js'
import { hasCode } from '../errors.js'
import type { Engine, Reader, View, Writer } from '../store/engine.js'
import { bounded } from '../store/write/progress.js'
import { tracer } from '../trace.js'
import { type Change, findInode } from './inodes.js'
import { INODES, numberKey, ORPHANS, ORPHANS_LISTED, SHRUNK, STATE } from './layout.js'
import { areOrphansListed, findOrphans, freeStep, hasLeftovers, numbersIn, shrinkStep } from './orphans.js'

const trace = tracer('files')
const FILES = 'The files API'

/** How a client's volume reaches the owner's. Each resolves to undefined if this process has become the owner. */
export interface OwnersVolume {
  /** Says whether the inode still exists. */
  hold(ino: number): Promise<boolean | undefined>
  release(ino: number): Promise<true | undefined>
  adopt(ino: number): Promise<true | undefined>
}

export class Volume {
  private readonly holders = new Map<number, number>()
  private opensUnderWay = 0
  /** Resolves when the opens that have begun so far have ended. */
  private opened: Promise<unknown> = Promise.resolve()
  private readonly nameless = new Set<number>()
  private readonly freeing = new Set<number>()
  /** Set while clients of the last owner may have files open that they have not told this one of. */
  private mayLackHolders = false

  /** With a view as its `state`, a volume shows the tree as it was, and is only for reading. */
  constructor(
    readonly engine: Engine,
    private readonly state: Engine | View = engine,
    private readonly owners?: OwnersVolume,
  ) {}

  /** Whether holding a file takes a call to another process. */
  get isClient(): boolean {
    return this.owners !== undefined && this.engine.isClient
  }

  get heldInos(): number[] {
    return [...this.holders.keys()]
  }

  /** Synchronous reads of one state. */
  readNow<T>(reads: (reader: Reader) => T): T {
    refuseInsideCall(this.engine, FILES)
    return reads(this.engine.stateNow(INODES))
  }

  read<T>(reads: (reader: Reader) => T): Promise<T> {
    refuseInsideCall(this.engine, FILES)
    return this.state.reading(reads)
  }

  /** Gives `work` the tree as it is now, for reads that take many turns. */
  async fixed<T>(work: (volume: Volume) => Promise<T>): Promise<T> {
    if (this.state !== this.engine) return work(this)
    const view = await this.engine.pinnedView()
    try {
      return await work(new Volume(this.engine, view))
    } finally {
      view.close()
    }
  }

  /** As `fixed`, so that no later call shows in `work`. A read-only store takes none that could. */
  asItIsNow<T>(work: (volume: Volume) => Promise<T>): Promise<T> {
    return this.engine.readOnly ? work(this) : this.fixed(work)
  }

  /** `prepare` may run more than once, so it must touch nothing but the change. */
  change<T>(prepare: (change: Change) => T, full = false): Promise<T> {
    refuseInsideCall(this.engine, FILES)
    const nowMs = this.engine.nowMs()
    return this.engine.write((writer) => prepare({ writer, nowMs, full }))
  }

  /** A change that frees space. If the store is full, it is made in the room that is kept for deletes. */
  async removal<T>(prepare: (change: Change) => T): Promise<T> {
    try {
      return await this.change(prepare)
    } catch (error) {
      if (!hasCode(error, 'SEGSTORE_FULL')) throw error
      return this.change(prepare, true)
    }
  }

  finishShrinking(ino: number): Promise<void> {
    return this.repeat(shrinkStep, ino)
  }

  /** Keeps the inode that `find` comes up with, name or no name, until it is released. */
  async hold<T extends { ino: number }>(find: () => Promise<T>): Promise<T> {
    const held = this.findAndHold(find)
    this.opensUnderWay++
    this.opened = Promise.allSettled([this.opened, held]).then(() => {})
    return held.finally(() => this.opensUnderWay--)
  }

  /** A client's hold reaches the owner a moment later. */
  holdNow(ino: number): void {
    this.count(ino)
    if (this.isClient) this.owners!.hold(ino).catch(leaveForNextOpen)
  }

  /** Whether an inode that has just come to be held was still there by then. */
  async exists(ino: number): Promise<boolean> {
    return !this.freeing.has(ino) && this.state.reading((reader) => findInode(reader, ino) !== undefined)
  }

  async release(ino: number): Promise<void> {
    const holders = this.holders.get(ino)! - 1
    if (holders > 0) return void this.holders.set(ino, holders)
    this.holders.delete(ino)
    if (!this.isClient || !(await this.owners!.release(ino).catch(leaveForNextOpen))) await this.freeIfUnused(ino)
  }

  mayBeHeld(ino: number): boolean {
    return this.opensUnderWay > 0 || this.holders.has(ino) || this.mayLackHolders || this.isClient
  }

  hasName(reader: Reader, ino: number): boolean {
    return !this.nameless.has(ino) && !reader.locate(ORPHANS, numberKey(ino))
  }

  /** Takes over an orphan that a change has made, to free it now or at its last release. */
  async adopt(ino: number | undefined): Promise<void> {
    if (ino === undefined) return
    await this.opened
    if (this.isClient && (await this.owners!.adopt(ino).catch(leaveForNextOpen))) return
    this.nameless.add(ino)
    await this.freeIfUnused(ino)
  }

  /** Frees nothing until the function that it returns is called. */
  awaitHolders(): () => void {
    this.mayLackHolders = true
    return () => void (this.mayLackHolders = false)
  }

  /** Frees the orphans that no one holds, and finishes truncations. */
  async recover(): Promise<void> {
    const { engine } = this
    if (this.mayLackHolders) return
    for (const ino of await engine.reading(findOrphans)) await this.adopt(ino)
    for (const ino of await engine.reading((reader) => numbersIn(reader, SHRUNK))) await this.finishShrinking(ino)
    await engine.write((writer) => {
      if (!areOrphansListed(writer) && findOrphans(writer).length === 0) writer.put(STATE, ORPHANS_LISTED, '')
    })
  }

  /** Another process may remove the file between the finding and the hold. It is then looked for again. */
  private async findAndHold<T extends { ino: number }>(find: () => Promise<T>): Promise<T> {
    for (;;) {
      const wasClient = this.isClient
      const found = await find()
      const { ino } = found
      let isHeld = false
      this.count(ino)
      try {
        isHeld = (!wasClient && !this.isClient) || ((await this.owners!.hold(ino)) ?? (await this.exists(ino)))
        if (isHeld) return found
      } finally {
        if (!isHeld) await this.release(ino)
      }
    }
  }

  private count(ino: number): void {
    this.holders.set(ino, (this.holders.get(ino) ?? 0) + 1)
  }

  private async freeIfUnused(ino: number): Promise<void> {
    if (this.holders.has(ino) || this.mayLackHolders || this.isClient || !this.nameless.delete(ino)) return
    this.freeing.add(ino)
    await this.repeat(freeStep, ino).catch(leaveForNextOpen)
    this.freeing.delete(ino)
  }

  private async repeat(step: (writer: Writer, ino: number) => boolean, ino: number): Promise<void> {
    const next = bounded({}, (writer) => step(writer, ino))
    for (let finished = false; !finished;) finished = await this.engine.write(next)
  }
}

/** The tree is right without this work, and the tables still call for it. */
function leaveForNextOpen(error: unknown): void {
  trace('freeing is left for the next open: %s', error)
}

const volumes = new WeakMap<Engine, Volume>()

/** For an engine that may be a client's, the first call gives the way to the owner. */
export function volumeOf(engine: Engine, owners?: OwnersVolume): Volume {
  const volume = volumes.get(engine) ?? new Volume(engine, engine, owners)
  volumes.set(engine, volume)
  return volume
}

/** Frees what a process that has ended left unfinished: files unlinked while open, and large writes and removals. */
export async function recoverFiles(engine: Engine): Promise<void> {
  if (await engine.reading(hasLeftovers)) await volumeOf(engine).recover().catch(leaveForNextOpen)
}
