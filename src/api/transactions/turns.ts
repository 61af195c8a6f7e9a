import { clearTimeout, setTimeout } from '../../io/timers.js'
import type { Conditions } from '../../store/write/conditions.js'

export interface Turn {
  /** What its holder read last time, and others should leave alone. */
  readonly conditions: Conditions
  readonly lengthMs: number
}

interface Waiter {
  readonly turn: Turn
  readonly start: () => void
  next?: Waiter
}

/**
 * Transactions that met a conflict try again one at a time, so that n of them need 2n attempts and not n²/2.
 * A turn only saves work, and no result depends on it. It lapses by itself, since its holder may be waiting for
 * a transaction that is in line behind it.
 */
export class Turns {
  #first: Waiter | undefined
  #last: Waiter | undefined
  #lapse: NodeJS.Timeout | undefined

  get current(): Turn | undefined {
    return this.#first?.turn
  }

  take(turn: Turn): Promise<void> {
    return new Promise((start) => {
      const waiter: Waiter = { turn, start }
      if (this.#last) this.#last.next = waiter
      else this.#start(waiter)
      this.#last = waiter
    })
  }

  end(turn: Turn | undefined): void {
    if (!this.#first || this.#first.turn !== turn) return
    clearTimeout(this.#lapse)
    if (this.#first.next) this.#start(this.#first.next)
    else this.#first = this.#last = undefined
  }

  #start(waiter: Waiter): void {
    this.#first = waiter
    this.#lapse = setTimeout(() => this.end(waiter.turn), waiter.turn.lengthMs)
    waiter.start()
  }
}
