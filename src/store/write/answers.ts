import type { Call } from './call.js'

const ANSWERS_PER_TURN = 2048

/** Calls that have their outcome. Their callers hear of it at the end of a turn, so no run of calls holds the loop. */
export class Answers {
  /** How many calls wait for a sync. */
  syncing = 0
  private calls: Call[] = []

  constructor(
    /** Makes what has been committed durable. Returns nothing if it has done so already. */
    private readonly sync: (waitingWrites: number) => Promise<void> | undefined,
  ) {}

  get isEmpty(): boolean {
    return this.calls.length === 0
  }

  add(call: Call): void {
    this.calls.push(call)
  }

  /** All writes that asked for a sync share one. */
  giveSome(): void {
    const calls = this.calls.length <= ANSWERS_PER_TURN ? this.calls : this.calls.splice(0, ANSWERS_PER_TURN)
    if (calls === this.calls) this.calls = []
    const synced: Call[] = []
    for (const call of calls) {
      if (call.state.kind === 'done' && call.options.sync) synced.push(call)
      else give(call)
    }
    if (synced.length > 0) this.giveAfterSync(synced)
  }

  private giveAfterSync(calls: Call[]): void {
    const end = (tell: (call: Call) => void): void => {
      this.syncing -= calls.length
      calls.forEach(tell)
    }
    const fail = (error: unknown): void => end((call) => call.reject(error))
    this.syncing += calls.length
    try {
      const syncing = this.sync(calls.length)
      if (syncing) syncing.then(() => end(give), fail)
      else end(give)
    } catch (error) {
      fail(error)
    }
  }
}

function give({ state, resolve, reject }: Call): void {
  if (state.kind === 'failed') reject(state.error)
  else if (state.kind === 'done') resolve(state.result as never)
}
