import { Cleaner } from '../../cleaner/cleaner.js'
import type { Policy } from '../../cleaner/policies.js'
import { isOversized, tightSlots } from '../../cleaner/victims.js'
import { hasCode, messageOf } from '../../errors.js'
import { nextTurn, sleep } from '../../io/timers.js'
import type { OwnerParts } from '../../store/owner-parts.js'
import type { UserPurpose } from '../../store/space/room.js'
import { tracer } from '../../trace.js'

const trace = tracer('cleaner')

/** Keys expire and snapshots close without filling a segment. */
const LOOK_INTERVAL_MS = 1000
/** How long a write that does not fit waits for another cleaner before the owner cleans. */
const PATIENCE_MS = 1000
const POLL_MS = 1

/** Runs the cleaner inside the owner: in the background, and for a write that does not fit. */
export class InlineCleaner {
  private readonly cleaner: Cleaner
  private readonly stopping = new AbortController()
  private otherCleaners = 0
  /** The last piece of work. They run one at a time. */
  private working: Promise<unknown> = Promise.resolve()

  constructor(
    private readonly parts: Pick<OwnerParts, 'log' | 'checkpointer' | 'calls' | 'pacer'>,
    policy: Policy,
    private readonly runsInBackground: boolean,
  ) {
    this.cleaner = new Cleaner(parts.calls, {
      policy,
      warn: (message, cause) => parts.log.activity.warn(message, cause),
      onVictim: ({ id, liveBytes }) => trace('freed segment %d, with %d bytes live', id, liveBytes),
      onError: (error) => {
        if (hasCode(error, 'SEGSTORE_CORRUPT'))
          parts.log.activity.warn(`The cleaner has set a segment aside. ${messageOf(error)}`, error)
        else trace('a read failed: %s', messageOf(error))
      },
    })
  }

  /** Whether any cleaner is at work on the store: this one, a daemon, or a call of `clean`. */
  get isAttended(): boolean {
    return this.runsInBackground || this.otherCleaners > 0
  }

  start(): void {
    if (this.runsInBackground) void this.run()
  }

  /** Leaves the cleaning to another cleaner, until the function that it returns is called. */
  standAside(): () => void {
    let isReleased = false
    this.otherCleaners++
    return () => {
      if (!isReleased) this.otherCleaners--
      isReleased = true
    }
  }

  /** Resolves when the pass under way has ended. */
  async settled(): Promise<void> {
    await this.working
  }

  /** A program of many short runs leaves the background no time, and would otherwise grow the store for ever. */
  async catchUp(): Promise<void> {
    const isPastLimit = async (): Promise<boolean> =>
      (await this.parts.calls.goals()).some((goal) => tightSlots(goal) > goal.limitSlots || isOversized(goal))
    while (this.runsInBackground && (await isPastLimit()) && (await this.pass()) > 0);
  }

  async stop(): Promise<void> {
    this.stopping.abort()
    await this.working
  }

  /** For a write that does not fit. Resolves to whether a slot has been freed. */
  async makeRoom(purpose: UserPurpose): Promise<boolean> {
    const { log, checkpointer, calls, pacer } = this.parts
    const freedBefore = checkpointer.segmentsFreed
    const hasProgressed = (): boolean => checkpointer.segmentsFreed > freedBefore
    if (this.otherCleaners > 0) {
      calls.wake()
      const untilMs = log.disk.monotonicMs() + PATIENCE_MS
      const isWorthWaiting = (): boolean => pacer.isCleanerAtWork && log.disk.monotonicMs() < untilMs
      for (let polls = PATIENCE_MS / POLL_MS; polls > 0 && !hasProgressed() && isWorthWaiting(); polls--) {
        await sleep(POLL_MS)
      }
    }
    return this.inTurn(async () => hasProgressed() || this.cleaner.makeRoom(purpose))
  }

  private async run(): Promise<void> {
    const { signal } = this.stopping
    // The first pass must not hold up `open`.
    await nextTurn()
    while (!signal.aborted) {
      // While it stands aside it must not call segwait, which tells the pacer that the cleaner sleeps.
      if (this.otherCleaners > 0) await sleep(LOOK_INTERVAL_MS / 10, { ref: false })
      else if ((await this.pass()) === 0 && !signal.aborted) await this.parts.calls.segwait(LOOK_INTERVAL_MS, signal)
    }
  }

  /** A failure of the log is kept there, and the next write reports it. */
  private pass(): Promise<number> {
    return this.inTurn(() => this.cleaner.pass('goal')).catch((error: unknown) => {
      trace('a pass failed: %s', messageOf(error))
      return 0
    })
  }

  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.working.then(work)
    this.working = result.catch(() => {})
    return result
  }
}
