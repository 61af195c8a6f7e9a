import { Entry } from '../format/entry.js'
import { KiB, MiB } from '../format/limits.js'
import { Block, TABLE_BYTES } from '../format/run-block.js'
import type { Steps } from '../io/turns.js'
import { ALL_KEYS, type IsLive, MergedCursor } from './cursor.js'
import type { Front } from './front/front.js'
import { Key } from './key.js'
import { bytesToMerge, chooseMerge, chooseSmallMerge, recordsIn } from './runs/merge-policy.js'
import type { RunFile } from './runs/run-file.js'
import type { RunSet } from './runs/run-set.js'
import { type RoomLimit, RunWriter } from './runs/run-writer.js'
import { Run } from './runs/run.js'

export const STEP_RECORDS = 256
/** A merge needs spare room for a few files, so they are a small share of the index. */
const FILES_PER_INDEX = 48
const LEAST_FILE_BYTES = 64 * KiB
const MOST_FILE_BYTES = 16 * MiB
const USUAL_RECORD_BYTES = 24

interface Merge {
  /** What is left of the runs that it reads, and the run that it has written so far. */
  runs: Run[]
  /** Set if it rewrites only this file of its one run. */
  file?: RunFile
  steps: Steps<boolean>
}

/**
 * Writes runs: from a frozen front, and from other runs. Both leave dead records out.
 *
 * A merge replaces its inputs file by file. Between any two steps the runs hold every live record, some perhaps twice,
 * so it can stop anywhere. Where a merge has no room, `rewriteAll` drops dead records with room for just one file.
 */
export class Compactor {
  /** A stack: the last merge is the one at work, and those before it are larger ones that it has interrupted. */
  private readonly merges: Merge[] = []
  /** The files that `rewriteAll` has yet to rewrite. The oldest is last, and goes first. */
  private toRewrite: RunFile[] = []
  private readonly key: Key
  private readonly entry = new Entry()

  constructor(
    private readonly runs: RunSet,
    private readonly isLive: IsLive,
    private readonly liveRecords: () => number,
    hashSeed: readonly [number, number],
  ) {
    this.key = new Key(hashSeed)
  }

  get isMerging(): boolean {
    return this.merges.length > 0
  }

  /** The records that the merge at work started with. Files that are rewritten one after another count as one merge. */
  get mergingRecords(): number {
    const { runs = [], file } = this.merges.at(-1) ?? {}
    return recordsIn(file ? [file, ...this.toRewrite].map(({ info }) => info) : runs)
  }

  /** Adds a run with the front's live records. Returns false, having added nothing, if there is no room. */
  *flush(front: Front, upToCommit: number): Steps<boolean> {
    const writer = this.newWriter('reserve')
    let run: Run | undefined
    try {
      for (const table of [...front.orders.keys()].sort((a, b) => a - b)) {
        const order = front.orders.get(table)!
        while (!order.sortSome()) yield
        const cursor = new MergedCursor(order.cursors(ALL_KEYS))
        while (yield* this.fillFile(writer, cursor)) yield* writer.endFile()
        yield
      }
      yield* writer.endFile()
      if (writer.isOutOfRoom) return false
      run = this.runOf(writer, upToCommit)
      if (run) this.runs.replace([], [run])
      return true
    } finally {
      writer.abandon(run)
    }
  }

  /** Starts a merge if the runs call for one. */
  plan(): void {
    const busy = this.merges.flatMap(({ runs }) => runs)
    const isOurs = (run: Run): boolean => this.runs.files.isWritable || run.privateUpToCommit !== undefined
    const free = this.runs.runs.filter((run) => isOurs(run) && !busy.includes(run))
    const due = chooseMerge(free, this.isMerging ? Infinity : this.liveRecords())
    const fits = (runs: Run[]): boolean => this.hasRoomToMerge(runs)
    const runs = due.length === 0 || fits(due) ? due : chooseSmallMerge(free, fits)
    // Closing finishes only a small merge that is at work, so a larger one must not interrupt it.
    const mayStart = runs.length > 0 && (!this.isMerging || recordsIn(runs) < this.mergingRecords)
    if (mayStart) this.merges.push({ runs, steps: this.merge(runs) })
    const skipped = this.isMerging ? undefined : free.flatMap(({ files }) => files).find((file) => file.isMuchSkipped)
    if (skipped) this.startRewrite(skipped)
    this.rewriteNext()
  }

  /** Starts to drop the dead records of every file, unless that is under way. Returns whether it did. */
  rewriteAll(files = this.runs.allFiles()): boolean {
    if (this.toRewrite.length > 0) return false
    this.toRewrite = files
    this.rewriteNext()
    return this.isMerging
  }

  /** Returns false if the merge has stopped for lack of room. */
  mergeSome(): boolean {
    const step = this.merges[this.merges.length - 1].steps.next()
    if (!step.done) return true
    this.merges.pop()
    if (step.value) this.plan()
    else this.rewriteNext()
    return step.value
  }

  stopMerging(): void {
    for (const { steps } of this.merges.splice(0)) steps.return(false)
    this.toRewrite = []
  }

  private rewriteNext(): void {
    while (!this.isMerging && this.toRewrite.length > 0) this.startRewrite(this.toRewrite.pop()!)
  }

  /** Does nothing if a merge has replaced the file. */
  private startRewrite(file: RunFile): void {
    const run = this.runs.runs.find(({ files }) => files.includes(file))
    if (run) this.merges.push({ runs: [run], file, steps: this.rewrite(run, file) })
  }

  private hasRoomToMerge(runs: Run[]): boolean {
    const { files, obsoleteBytes } = this.runs
    return files.isOverCap || files.hasRoomFor(bytesToMerge(runs) + files.reserveBytes - obsoleteBytes)
  }

  /** Keeps `current` up to date, in place. */
  private *merge(current: Run[]): Steps<boolean> {
    const writer = this.newWriter(this.runs.files.isOverCap ? 'none' : 'reserve')
    const upToCommit = Math.max(...current.map((run) => run.privateUpToCommit ?? 0))
    const cursor = new MergedCursor(current.map((run) => run.mergeCursor(ALL_KEYS, this.isLive)))
    let written: Run | undefined
    try {
      for (let hasMore = true; hasMore;) {
        hasMore = yield* this.fillFile(writer, cursor)
        yield* writer.endFile()
        if (writer.isOutOfRoom) return false
        const inputs = hasMore ? current.filter((run) => run !== written) : []
        written = this.runOf(writer, upToCommit)
        const next = [...inputs.flatMap((run) => restOf(run, written!.lastKey) ?? []), ...(written ? [written] : [])]
        this.runs.replace(current.splice(0, Infinity, ...next), next)
      }
      return true
    } finally {
      writer.abandon(written)
    }
  }

  /** Only this process knows which blocks are dead. Without this, each later one would scan them to find a queue's head. */
  private *rewrite(run: Run, file: RunFile): Steps<boolean> {
    const writer = this.newWriter('cap')
    const cursor = new MergedCursor([new Run([file], run.lastKey).mergeCursor(ALL_KEYS, this.isLive)])
    let written: Run | undefined
    try {
      while (yield* this.fillFile(writer, cursor)) yield* writer.endFile()
      yield* writer.endFile()
      if (writer.isOutOfRoom) return false
      const files = run.files.flatMap((each) => (each === file ? (writer.run?.files ?? []) : each))
      // This reads the disk. If it fails, the new files belong to no run and must be abandoned.
      const rewritten = files.length > 0 ? [run.withFiles(files, lastKeyOf(files[files.length - 1]))] : []
      written = writer.run
      this.runs.replace([run], rewritten)
      return true
    } finally {
      writer.abandon(written)
    }
  }

  /** Returns whether it stopped because the file is full, and more may follow. */
  private *fillFile(writer: RunWriter, merged: MergedCursor): Steps<boolean> {
    for (; merged.current && !writer.isOutOfRoom; yield) if (this.copySome(writer, merged)) return true
    return false
  }

  private copySome(writer: RunWriter, merged: MergedCursor): boolean {
    const { key, entry } = this
    for (let count = 0, cursor = merged.current; cursor && count < STEP_RECORDS; count++, cursor = merged.current) {
      if (cursor.isLive) {
        if (writer.isFileFull) return true
        cursor.load(entry)
        key.setBytes(entry.table, cursor.key, TABLE_BYTES, entry.keyBytes)
        writer.add(cursor.key, cursor.keyBytes, key.hash, entry)
      }
      merged.next()
    }
    return false
  }

  private newWriter(limit: RoomLimit): RunWriter {
    const wantedBytes = (this.liveRecords() * USUAL_RECORD_BYTES) / FILES_PER_INDEX
    const fileBytes = Math.min(MOST_FILE_BYTES, Math.max(LEAST_FILE_BYTES, wantedBytes))
    return new RunWriter(this.runs.files, this.runs.salt, 8 * Math.floor(fileBytes / 8), limit)
  }

  private runOf({ run }: RunWriter, upToCommit: number): Run | undefined {
    if (run && !this.runs.files.isWritable) run.privateUpToCommit = upToCommit
    return run
  }
}

/** A run's last key is saved in the checkpoint, where it must not outlast its record. */
function lastKeyOf(file: RunFile): Buffer {
  const block = file.readBlock(file.directory.recordsBefore.length - 2, new Block())
  const key = Buffer.alloc(block.keyBytes(block.count - 1))
  block.copyPrefix(key)
  block.copySuffix(block.count - 1, key)
  return key
}

/** Without the files that hold nothing above `key`. */
function restOf(run: Run, key: Buffer): Run | undefined {
  return run.lastKey.compare(key) <= 0 ? undefined : run.withFiles(run.files.slice(run.fileOf(key, key.length)))
}
