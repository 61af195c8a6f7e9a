import { MiB } from '../../format/limits.js'
import { deferringWhole, RebuildStarted } from '../../keys/deferral.js'
import type { Fetching } from '../read/fetches.js'
import type { Reader } from '../read/reader.js'
import { type Arena, Batch } from './batch.js'
import type { Outcome, Write } from './call.js'
import type { Destination } from './destination.js'
import { Postponement, type Step, Writer } from './writer.js'

/** One commit takes no more than this, unless one write does. That bounds how long it holds the event loop. */
export const GROUP_CHANGES = 2048
export const GROUP_BYTES = 4 * MiB

/** What a write needs before it can be prepared. */
export type Need = { readonly kind: 'archive' } | { readonly kind: 'step'; readonly step: Step | undefined }

export type Prepared =
  /** `asked` is what the write asked for, and `batch` what that comes to. */
  | { readonly kind: 'done'; readonly result: unknown; readonly asked: Batch; readonly batch: Batch }
  | Extract<Outcome, { kind: 'failed' }>
  | Need

/** Writes that are prepared one on top of another. Nothing that it works out counts until it has been committed. */
export class Group {
  readonly committed: Reader
  /** The committed state, with the changes of the writes so far. */
  readonly writer: Writer
  private isEmpty = true

  constructor(
    private readonly destination: Destination,
    private readonly fetching: Fetching,
    arena: Arena,
    nowMs: () => number,
    warn: Writer['warn'],
  ) {
    this.committed = destination.basis()
    this.writer = new Writer(new Batch(arena), this.committed, nowMs, false, warn)
  }

  /** Works out what a write would do if it came next. */
  prepare(write: Write, defers = false): Prepared {
    try {
      const evaluate = (): Prepared => this.evaluate(write)
      return this.destination.fetches.attempt(this.fetching, defers ? () => deferringWhole(evaluate) : evaluate)
    } catch (error) {
      if (error instanceof RebuildStarted) return { kind: 'step', step: undefined }
      if (this.fetching.wanted.length > 0) return { kind: 'archive' }
      return error instanceof Postponement ? { kind: 'step', step: error.step } : { kind: 'failed', error }
    }
  }

  /** For a batch that is not the first. */
  mayTake({ changes, bytes, commitsAlone }: Batch): boolean {
    const { batch } = this.writer
    if (commitsAlone) return false
    return batch.changes.length + changes.length <= GROUP_CHANGES && batch.bytes + bytes <= GROUP_BYTES
  }

  add(batch: Batch): void {
    this.writer.batch.append(batch)
    this.isEmpty = false
  }

  private evaluate(write: Write): Prepared {
    const writer = write.kind === 'prepare' ? this.writer.following(this.isEmpty) : undefined
    const result = write.kind === 'prepare' ? write.prepare(writer!) : write.result
    const asked = write.kind === 'prepare' ? writer!.batch : write.batch
    return { kind: 'done', result, asked, batch: this.destination.evaluate(asked, this.writer) }
  }
}
