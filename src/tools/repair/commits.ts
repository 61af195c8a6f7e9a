import type { Summary } from '../../format/summary.js'

interface Seen {
  parts: number
  found: number
  hasDamagedValue: boolean
}

/** Judges the commits after a checkpoint as recovery does, except that it goes on past damage. */
export class Commits {
  private readonly seen = new Map<number, Seen>()

  /** Without a checkpoint, a commit that is not whole may simply have been cleaned, so none can be judged. */
  constructor(
    private readonly checkpointed = Infinity,
    private durable = checkpointed,
  ) {}

  note({ commit, parts, durableCommit }: Summary, isSound: boolean): void {
    this.durable = Math.max(this.durable, durableCommit)
    if (commit <= this.checkpointed) return
    const seen = this.seen.get(commit) ?? { parts, found: 0, hasDamagedValue: false }
    this.seen.set(commit, seen)
    seen.found++
    seen.hasDamagedValue ||= !isSound
  }

  /** Of how many durable commits a part is gone, and the first of them. */
  broken(): [count: number, first: number] {
    let [count, first] = [0, 0]
    for (let commit = this.checkpointed + 1; commit <= this.durable && commit < Infinity; commit++) {
      if (!this.isWhole(commit) && count++ === 0) first = commit
    }
    return [count, first]
  }

  /** Later commits were cut short by a crash, or follow one that was. */
  lastKept(): number {
    let commit = this.durable
    while (this.isWhole(commit + 1) && !this.seen.get(commit + 1)!.hasDamagedValue) commit++
    return commit
  }

  private isWhole(commit: number): boolean {
    const seen = this.seen.get(commit)
    return seen !== undefined && seen.found >= seen.parts
  }
}
