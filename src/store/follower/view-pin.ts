import { clearTimeout, setTimeout } from '../../io/timers.js'

const TICK_MS = 20

/** What views need kept: the state after `commit` and later ones, in the segments below `belowId` or in any. */
export interface Needs {
  readonly commit: number
  readonly belowId?: number | undefined
}

/**
 * Tells the owner what to keep, or with no needs to let go. A client's waits for no answer, and gives false if it could
 * not be sent now. A reader's resolves to whether an owner has heard it.
 */
export type SendPin = (needs: Needs | undefined) => boolean | Promise<boolean>

/** One view's share in the pin. */
export interface Hold {
  /** A promise until it is known whether an owner has confirmed the pin. */
  heard: Promise<boolean> | boolean
  /** Call once the view has been taken. */
  narrow(needs: Needs): void
  release(): void
}

/**
 * A follower has one pin at the owner, for all of its views. It is sent before a view is taken, and moves on each tick.
 * While views keep coming it stays open for the next, which then costs no message.
 */
export class ViewPin {
  /** Oldest first. */
  private readonly holds = new Map<Hold, Needs>()
  private unnarrowedHolds = 0
  private newestBelowId: number | undefined
  private hasNewHolds = false
  private sent: Needs | undefined
  private heard: Hold['heard'] = false
  private timer: NodeJS.Timeout | undefined
  private onLastHold: (() => void) | undefined

  constructor(
    private send: SendPin | undefined,
    private readonly presentCommit: () => number,
  ) {}

  /** Undefined if no view is open. */
  get needs(): Needs | undefined {
    const [oldest] = this.holds.values()
    return oldest && { commit: oldest.commit, belowId: this.unnarrowedHolds > 0 ? undefined : this.newestBelowId }
  }

  hold(): Hold {
    const commit = this.presentCommit()
    if (!this.sent || this.sent.belowId !== undefined) this.tell({ commit: this.needs?.commit ?? commit })
    const hold: Hold = {
      heard: this.heard,
      narrow: (needs) => {
        this.unnarrowedHolds--
        this.holds.set(hold, needs)
        this.newestBelowId = needs.belowId
      },
      release: () => {
        if (this.holds.get(hold)?.belowId === undefined) this.unnarrowedHolds--
        this.holds.delete(hold)
        if (this.holds.size === 0) this.onLastHold?.()
        this.wake()
      },
    }
    if (hold.heard instanceof Promise) void hold.heard.then((isHeard) => (hold.heard = isHeard))
    this.holds.set(hold, { commit })
    this.unnarrowedHolds++
    this.hasNewHolds = true
    this.wake()
    return hold
  }

  /** The owner that had the pin is gone. */
  forget(): void {
    this.sent = undefined
    this.heard = false
  }

  /** For a new owner, which has no pin yet. */
  sendAgain(): void {
    this.forget()
    this.tell(this.needs)
    this.wake()
  }

  /** Sends nothing more, and resolves when the last view has closed. */
  retire(): Promise<void> {
    this.send = undefined
    clearTimeout(this.timer)
    return new Promise((resolve) => (this.holds.size === 0 ? resolve() : (this.onLastHold = resolve)))
  }

  close(): void {
    this.onLastHold?.()
    void this.retire()
  }

  /** Returns false if it has to be told again. */
  private tell(needs: Needs | undefined): boolean {
    if (needs?.commit === this.sent?.commit && needs?.belowId === this.sent?.belowId) return true
    const answer = this.send?.(needs) ?? false
    if (answer === false) return false
    this.sent = needs
    if (answer === true) return true
    const heard: Promise<boolean> = answer.then((isHeard) => {
      if (this.heard === heard) this.heard = isHeard
      if (this.heard === false) this.forget()
      return isHeard
    })
    this.heard = heard
    return true
  }

  private wake(): void {
    if (this.send) this.timer ??= setTimeout(this.tick, TICK_MS).unref()
  }

  private readonly tick = (): void => {
    const { needs, hasNewHolds } = this
    this.timer = undefined
    this.hasNewHolds = false
    if (!this.sent) return
    const isTold = this.tell(hasNewHolds ? { commit: needs?.commit ?? this.presentCommit() } : needs)
    if (hasNewHolds || !isTold) this.wake()
  }
}
