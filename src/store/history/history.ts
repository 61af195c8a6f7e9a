import { closedError, hasCode } from '../../errors.js'
import type { Stamp } from '../../format/stamp.js'
import { setImmediate, sleep } from '../../io/timers.js'
import type { CommittedState } from '../committed-state.js'
import type { WantsTable } from './decoder.js'
import type { Horizon, Keeper } from './horizon.js'
import { type Hold, HistoryReader, type HistorySource } from './reader.js'

/** While a store has no owner, nobody is there to tell of the next one. */
const OWNERLESS_LOOK_MS = 100

interface Host {
  readonly state: CommittedState
  readonly owner: { readonly parts: { readonly horizon: Horizon } } | undefined
}

/**
 * One process's way to the store's history, whoever the owner is. However many readers there are, the owner keeps one
 * commit for them, and one question waits there.
 */
export class History implements HistorySource {
  /** Gives undefined if no other process owns the store. Absent where none can be reached. */
  reachOwner: (() => Promise<Keeper | undefined>) | undefined
  /** Each hold's commit. */
  private readonly holds = new Map<Hold, number>()
  private keeper: Promise<Keeper | undefined> | undefined
  private lastReached: Keeper | undefined
  private isTelling = false
  /** The question that waits at the owner, and the commit that it asks about. */
  private asking: { after: number; answer: Promise<number | undefined> } | undefined
  private isClosed = false

  constructor(private readonly host: Host) {}

  get state(): CommittedState {
    if (this.isClosed) throw closedError()
    return this.host.state
  }

  /** Whether an owner was reached for the holds, and has not gone since. */
  get hasOwner(): boolean {
    return this.lastReached?.gone.aborted === false
  }

  /** The reader holds the horizon at `after` until it is released or closed. Receipts are never given. */
  open(after: Stamp, wants: WantsTable = () => true): HistoryReader {
    return new HistoryReader(this, after, wants)
  }

  /** Keeps the changes after `commit` from being cleaned. */
  hold(commit: number): Hold {
    const hold: Hold = {
      heard: () => heard,
      moveTo: (later) => {
        if (this.holds.has(hold)) this.holds.set(hold, later)
        this.tellSoon()
      },
      close: () => void (this.holds.delete(hold) && this.tell()),
    }
    this.holds.set(hold, commit)
    const heard = this.tell()
    return hold
  }

  async durable(after?: number): Promise<number> {
    const told = await (after === undefined ? this.ask() : this.askOnce(after))
    const { state } = this
    if (this.host.owner) return state.log.durableCommit
    // What is known to be durable is found out first, since a follower may hold commits that a new owner has dropped.
    const durable = told ?? durableByCheckpoint(state)
    await state.catchUpWithDurable()
    return Math.min(durable, state.log.lastCommit)
  }

  close(): void {
    this.isClosed = true
    this.holds.clear()
    void this.tell()
  }

  /** An answer about an earlier commit comes no later, and a reader that is still ahead of it asks again. */
  private askOnce(after: number): Promise<number | undefined> {
    if (this.asking && this.asking.after <= after) return this.asking.answer
    const answer: Promise<number | undefined> = this.ask(after).finally(() => {
      if (this.asking?.answer === answer) this.asking = undefined
    })
    this.asking = { after, answer }
    return answer
  }

  /** Undefined if no owner has answered. */
  private async ask(after?: number): Promise<number | undefined> {
    try {
      const keeper = await this.reach()
      if (keeper) return await keeper.durable(after)
    } catch (error) {
      if (!hasCode(error, 'SEGSTORE_CLOSED')) throw error
    }
    if (after !== undefined && !this.isClosed) await sleep(OWNERLESS_LOOK_MS, { ref: false })
    return undefined
  }

  private reach(): Promise<Keeper | undefined> {
    if (this.holds.size === 0) return Promise.resolve(undefined)
    if (this.keeper) return this.keeper
    const lose = (): void => {
      if (this.keeper !== reaching) return
      this.keeper = undefined
      // The next owner has to hear of the holds even while their readers are busy with something else.
      void sleep(OWNERLESS_LOOK_MS, { ref: false }).then(() => (this.keeper ? undefined : this.tell()))
    }
    const found = this.host.owner?.parts.horizon.keeper() ?? this.reachOwner?.()
    const reaching: Promise<Keeper | undefined> = Promise.resolve(found).then(async (keeper) => {
      this.lastReached = keeper
      keeper?.gone.addEventListener('abort', lose)
      if (keeper && !keeper.gone.aborted) await this.tellOldest(keeper)
      else lose()
      return keeper
    })
    return (this.keeper = reaching)
  }

  private async tell(): Promise<void> {
    if (this.holds.size > 0) return this.tellOldest(await this.reach())
    const { keeper } = this
    this.keeper = this.asking = undefined
    ;(await keeper)?.close()
  }

  private async tellOldest(keeper: Keeper | undefined): Promise<void> {
    let oldest = Number.MAX_SAFE_INTEGER
    for (const commit of this.holds.values()) oldest = Math.min(oldest, commit)
    await keeper?.keepAfter(oldest).catch(() => {})
  }

  private tellSoon(): void {
    if (this.isTelling) return
    this.isTelling = true
    setImmediate(() => {
      this.isTelling = false
      void this.tell()
    })
  }
}

function durableByCheckpoint({ log }: CommittedState): number {
  const { commit, durableCommit = 0, recovered } = log.latest!()
  return Math.max(commit, durableCommit, recovered?.commit ?? 0)
}
