import type { Entry } from '../../format/entry.js'
import type { RunInfo } from '../../format/saved-keyspace.js'
import { BlockCache } from './block-cache.js'
import { RunFile } from './run-file.js'
import type { RunFiles } from './run-files.js'
import { Run } from './run.js'
import type { IsLive } from '../cursor.js'

/**
 * The runs that an index has now, and the life of their files.
 *
 * - A file that no run has any more is removed at once, unless a checkpoint names it. It then waits for the next,
 *   or for a rebuild that needs its room.
 * - If not all filters fit in memory, the smallest runs have theirs: the largest is the likeliest to hold a key anyway.
 */
export class RunSet {
  /** Newest first. */
  runs: readonly Run[] = []
  readonly blocks = new BlockCache()
  private named = new Set<number>()
  private obsolete: RunFile[] = []

  constructor(
    readonly files: RunFiles,
    readonly salt: number,
    private readonly filterBudgetBytes: number,
  ) {}

  /** Live and dead. */
  get records(): number {
    return this.runs.reduce((sum, { records }) => sum + records, 0)
  }

  get memoryBytes(): number {
    return this.allFiles().reduce((sum, file) => sum + file.memoryBytes, 0)
  }

  /** On disk, in files that only wait for a checkpoint to let go of them. */
  get obsoleteBytes(): number {
    return this.obsolete.reduce((sum, { info }) => sum + info.sizeBytes, 0)
  }

  allFiles(): RunFile[] {
    return this.runs.flatMap(({ files }) => files)
  }

  /** Loads the key's live record. Dead ones may lie in any run, so the search goes on past them. */
  find(key: Uint8Array, keyBytes: number, hash: number, isLive: IsLive, into: Entry): boolean {
    for (const run of this.runs) {
      if (run.find(key, keyBytes, hash, this.blocks, into) && isLive(into.segment, into.ordinal)) return true
    }
    return false
  }

  /** Takes the runs that a checkpoint names, in place of the previous checkpoint's. */
  adopt(infos: readonly RunInfo[]): void {
    const known = new Map(this.allFiles().map((file) => [file.id, file]))
    const fileOf = (info: RunFile['info']): RunFile => known.get(info.id) ?? new RunFile(info, this.files, this.salt)
    const runs = infos.map(({ files, lastKey }) => new Run(files.map(fileOf), lastKey))
    for (const { id, sizeBytes } of infos.flatMap(({ files }) => files)) {
      this.files.count(id, sizeBytes)
      if (this.files.isWritable) this.named.add(id)
    }
    this.replace(
      this.runs.filter((run) => run.privateUpToCommit === undefined),
      runs,
    )
  }

  replace(old: readonly Run[], replacements: readonly Run[]): void {
    const at = Math.max(0, this.runs.indexOf(old[0]))
    const others = (runs: readonly Run[]): Run[] => runs.filter((run) => !old.includes(run))
    this.runs = [...others(this.runs.slice(0, at)), ...replacements, ...others(this.runs.slice(at))]
    const kept = new Set(this.allFiles())
    for (const file of old.flatMap(({ files }) => files)) {
      if (kept.has(file)) continue
      this.blocks.forget(file)
      if (this.named.has(file.id)) this.obsolete.push(file)
      else file.remove()
    }
    let leftBytes = this.filterBudgetBytes
    for (const { files } of this.runs.toSorted((a, b) => a.records - b.records)) {
      for (const file of files) file.allowFilter((leftBytes -= file.filterBytes) >= 0)
    }
  }

  /** For a checkpoint that names the runs as they are now. Gives what to call before saving it, and after. */
  name(): { sync: () => Promise<void>; release: () => void } {
    const files = this.allFiles()
    const ids = new Set(files.map(({ id }) => id))
    for (const id of ids) this.named.add(id)
    const release = (): void => {
      this.named = ids
      this.files.removeLingering()
      for (const file of this.obsolete.splice(0)) {
        if (ids.has(file.id)) this.obsolete.push(file)
        else file.remove()
      }
    }
    return { sync: () => this.files.sync(files), release }
  }

  /** Removes the files that a crash has left. Call it before any is written. */
  removeStrays(): void {
    if (this.files.isWritable) for (const id of this.files.list()) if (!this.named.has(id)) this.files.remove(id)
  }

  /**
   * Removes obsolete files although a checkpoint names them, unless a checkpoint is yet to sync them. After a crash, the
   * index must then be rebuilt. Returns whether that made room.
   */
  removeObsolete(): boolean {
    const { diskBytes } = this.files
    for (const file of this.obsolete.splice(0)) {
      if (this.files.isSynced(file.id)) file.remove()
      else this.obsolete.push(file)
    }
    return this.files.diskBytes < diskBytes
  }

  close(): void {
    this.files.removeLingering()
    for (const file of [...this.allFiles(), ...this.obsolete.splice(0)]) {
      this.blocks.forget(file)
      file.close()
      if (!this.named.has(file.id)) this.files.remove(file.id)
    }
    this.runs = []
  }
}
