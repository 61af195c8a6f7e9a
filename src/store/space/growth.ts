import { messageOf } from '../../errors.js'
import { MiB } from '../../format/limits.js'
import { runInSlices, type Steps } from '../../io/turns.js'
import type { Log } from '../../log/log.js'
import type { Shard } from '../../log/shard.js'
import type { Space } from '../../log/space.js'
import { tracer } from '../../trace.js'
import type { Ledger } from './ledger.js'

const trace = tracer('growth')

/** A commit may write this many zeros itself: that takes a few milliseconds at worst. */
const MOST_ZEROS_IN_COMMIT_BYTES = 1 * MiB
/** The size of an update is not known beforehand, so a large slot is made once a head has only this share of its room left. */
const EARLY_SHARE = 1 / 4

/**
 * Zeroes new slots before a commit needs them, in slices. A commit cannot pause, so it would hold the event loop for that.
 *
 * This only forecasts, from how full the heads are. Each commit still secures its own slots. So it may zero one itself for
 * the first segment of a stream, and it meets whatever error stopped the growth here.
 */
export class Growth {
  private running: Promise<void> | undefined

  constructor(
    private readonly log: Log,
    private readonly space: Pick<Space, 'diskIsFull'>,
    private readonly ledger: Pick<Ledger, 'cleanSlotsForPut' | 'cleanSlotsForMove' | 'secureInSteps'>,
    /** The size that the cleaner keeps a shard's file within. No forecast takes it further. */
    private readonly limitSlotsOf: (shard: Shard) => number,
  ) {}

  /** What a write of this size should wait for, if anything. It never rejects. */
  beforeWrite(bytes: number): Promise<void> | undefined {
    const { shards, geometry } = this.log
    const isSlotCostly = geometry.segmentBytes > MOST_ZEROS_IN_COMMIT_BYTES
    const expectedBytes = bytes / shards.length + (isSlotCostly ? EARLY_SHARE * geometry.segmentBytes : 0)
    return this.grow(shards, (shard) => {
      const newSlots = shard.slotsOpenedBy(expectedBytes)
      return newSlots === 0 ? 0 : this.ledger.cleanSlotsForPut(shard, newSlots)
    })
  }

  /** The same for a commit of the cleaner's. */
  beforeMove(shard: Shard): Promise<void> | undefined {
    return this.grow([shard], () => this.ledger.cleanSlotsForMove(1))
  }

  async settled(): Promise<void> {
    await this.running
  }

  private grow(shards: readonly Shard[], neededCleanSlotsOf: (shard: Shard) => number): Promise<void> | undefined {
    const { log } = this
    if (this.running || this.space.diskIsFull) return this.running
    const wanted: [shard: Shard, cleanSlots: number][] = []
    let newSlots = 0
    for (const shard of shards) {
      const cleanSlots = Math.min(neededCleanSlotsOf(shard), this.limitSlotsOf(shard) - shard.usedSlots)
      if (cleanSlots <= shard.cleanSlots) continue
      wanted.push([shard, cleanSlots])
      newSlots += cleanSlots - shard.cleanSlots
    }
    if (newSlots * log.geometry.segmentBytes <= MOST_ZEROS_IN_COMMIT_BYTES) return undefined
    return (this.running = runInSlices(log.disk, this.secureAll(wanted))
      .catch((error: unknown) => trace('growing ahead failed: %s', messageOf(error)))
      .finally(() => (this.running = undefined)))
  }

  private *secureAll(wanted: readonly [Shard, number][]): Steps<void> {
    for (const [shard, cleanSlots] of wanted) {
      for (const steps = this.ledger.secureInSteps(shard, cleanSlots); !this.log.failure && !steps.next().done;) yield
    }
  }
}
