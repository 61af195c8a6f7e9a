import type { Batch, Footprint } from './batch.js'
import type { Conditions } from './conditions.js'
import type { Lock } from './lock.js'
import type { Writer } from './writer.js'

export type Write =
  /** Its changes are known. If a function made them, `result` is what that returned. */
  | { readonly kind: 'batch'; readonly batch: Batch; readonly result?: unknown }
  /** Its changes depend on what it reads, so they are worked out just before its commit. */
  | { readonly kind: 'prepare'; readonly prepare: (writer: Writer) => unknown }

export type Outcome =
  { readonly kind: 'done'; readonly result: unknown } | { readonly kind: 'failed'; readonly error: unknown }

export type CallState =
  | Write
  /** It runs once the writes before it have their outcomes. A view may be read synchronously before that. */
  | { readonly kind: 'read'; readonly run: () => unknown; readonly isView: boolean }
  /** It only tells its caller that the calls before it are done. */
  | { readonly kind: 'barrier' }
  | { readonly kind: 'lock'; readonly lock: Lock }
  | Outcome

export interface CallOptions {
  /** Resolve only once the write would survive a power cut. */
  readonly sync?: boolean | undefined
  /** The keys that the write may change. Without it, it changes only segstore's own tables. */
  readonly footprint?: Footprint | undefined
  /**
   * Whether later calls on other tables than the footprint's may go first. Unless the footprint is empty or absent, the
   * call may go before earlier ones in the same way.
   */
  readonly isConfined?: boolean | undefined
  /** What the write has read. It does not go before a call on those tables either. */
  readonly conditions?: Conditions | undefined
  /** About how much memory the write keeps while it waits. */
  readonly heldBytes?: number | undefined
  /** While this lock is held, the write takes its place at the head of the queue. */
  readonly lock?: Lock | undefined
  /** Leave `lock` held after the write. Its holder must await this write before it makes the next. */
  readonly keepsLock?: boolean | undefined
}

/** A place in the queue, and the caller who waits for its outcome. */
export class Call {
  next: Call | undefined = undefined

  constructor(
    public state: CallState,
    public options: CallOptions,
    readonly resolve: (result: never) => void,
    readonly reject: (error: unknown) => void,
  ) {}
}

export const isWrite = (state: CallState): state is Write => state.kind === 'batch' || state.kind === 'prepare'
