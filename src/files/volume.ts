// The tree of one open store: how it is read and changed, and which of its files are open.
//
// - All that must last is in tables. What is here only delays freeing, and a crash ends the reason for that.
// - An inode is freed only when it has no name, no holder, and no open under way that began while it had a name.
// - What a crash left is freed while the store opens, before anything can change the tree.
import { hasCode } from '../errors.js'
import type { Engine, Reader, View, Writer } from '../store/engine.js'
import { tracer } from '../trace.js'
import { isShrinking } from './blocks.js'
import type { Change } from './inodes.js'
import { ORPHANS_LISTED, SHRUNK, STATE } from './layout.js'
import { findOrphans, freeStep, hasLeftovers, numbersIn, shrinkStep } from './orphans.js'

const trace = tracer('files')

export class Volume {
  private readonly holders = new Map<number, number>()
  private opensUnderWay = 0
  /** Resolves when the opens that have begun so far have ended. */
  private opened: Promise<unknown> = Promise.resolve()
  private readonly nameless = new Set<number>()

  /** With a view as its `state`, a volume shows the tree as it was, and is only for reading. */
  constructor(
    readonly engine: Engine,
    private readonly state: Engine | View = engine,
  ) {}

  read<T>(reads: (reader: Reader) => T): Promise<T> {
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
    const nowMs = this.engine.nowMs()
    return this.engine.write((writer) => prepare({ writer, nowMs, full }))
  }

  /** A change that may make a file grow. Blocks that a truncation has left past its end go first, or they would be back. */
  changeContent<T>(ino: number, prepare: (change: Change) => T): Promise<T> {
    return this.change((change) => {
      const { writer } = change
      if (!isShrinking(writer, ino)) return prepare(change)
      if (!writer.isFirst) return writer.waitForTurn() as T
      shrinkStep(writer, ino)
      return writer.goOnAfterCommit() as T
    })
  }

  /** A change that frees space. If the store is full, it is made with its deletes alone. */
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

  /** Keeps the inode that `finding` comes up with, name or no name, until it is released. */
  async hold<T extends { ino: number }>(finding: Promise<T>): Promise<T> {
    const held = finding.then((found) => {
      this.holdNow(found.ino)
      return found
    })
    this.opensUnderWay++
    this.opened = Promise.allSettled([this.opened, held]).then(() => {})
    return held.finally(() => this.opensUnderWay--)
  }

  holdNow(ino: number): void {
    this.holders.set(ino, (this.holders.get(ino) ?? 0) + 1)
  }

  async release(ino: number): Promise<void> {
    const holders = this.holders.get(ino)! - 1
    if (holders > 0) return void this.holders.set(ino, holders)
    this.holders.delete(ino)
    await this.freeIfUnused(ino)
  }

  mayBeHeld(ino: number): boolean {
    return this.opensUnderWay > 0 || this.holders.has(ino)
  }

  hasName(ino: number): boolean {
    return !this.nameless.has(ino)
  }

  /** Takes over an orphan that a change has made, to free it now or at its last release. */
  async adopt(ino: number | undefined): Promise<void> {
    if (ino === undefined) return
    await this.opened
    this.nameless.add(ino)
    await this.freeIfUnused(ino)
  }

  private async freeIfUnused(ino: number): Promise<void> {
    if (this.holders.has(ino) || !this.nameless.delete(ino)) return
    await this.repeat(freeStep, ino).catch(leaveForNextOpen)
  }

  private async repeat(step: (writer: Writer, ino: number) => boolean, ino: number): Promise<void> {
    for (let finished = false; !finished;) finished = await this.engine.write((writer) => step(writer, ino))
  }

  async recover(): Promise<void> {
    const { engine } = this
    for (const ino of await engine.reading(findOrphans)) await this.repeat(freeStep, ino)
    for (const ino of numbersIn(engine, SHRUNK)) await this.finishShrinking(ino)
    await engine.write((writer) => writer.state(STATE, ORPHANS_LISTED) ?? writer.put(STATE, ORPHANS_LISTED, ''))
  }
}

/** The tree is right without this work, and the tables still call for it. */
function leaveForNextOpen(error: unknown): void {
  trace('freeing is left for the next open: %s', error)
}

const volumes = new WeakMap<Engine, Volume>()

export function volumeOf(engine: Engine): Volume {
  const volume = volumes.get(engine) ?? new Volume(engine)
  volumes.set(engine, volume)
  return volume
}

/** Frees what the last owner left unfinished: files unlinked while open, and large writes and removals. */
export async function recoverFiles(engine: Engine): Promise<void> {
  if (hasLeftovers(engine)) await volumeOf(engine).recover().catch(leaveForNextOpen)
}
