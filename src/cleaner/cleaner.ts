import { hasCode, invalid, messageOf, SegstoreError } from '../errors.js'
import type { SegmentInfo } from '../format/usage.js'
import { monotonicMs } from '../io/timers.js'
import { runInSlices } from '../io/turns.js'
import type { CleanerCalls, SegmentMoveOptions, ShardUsage, SpaceGoal } from './calls.js'
import { DEFAULT_POLICY, guarded, POLICIES, type Policy, type ScoreFunction, scorerOf } from './policies.js'
import { sweep, type SweepOptions } from './sweep.js'
import { type BatchLimits, DEFAULT_THRESHOLD, firstBatch, GAIN_FOR_DELETE, GAIN_FOR_GOAL } from './victims.js'
import { GAIN_FOR_PUT, gainAbove, headsToSeal, isOversized, type LeastGain, neediestFirst } from './victims.js'
import { mixedSegments, rankInSteps, tailBeyond, tightSlots } from './victims.js'

const MOST_TRIES = 8

export interface CleanerOptions extends BatchLimits, SweepOptions {
  policy?: Policy
  /** @internal By default, a process warning. */
  warn?: (message: string, cause: unknown) => void
}

/** 'goal' cleans what the space goal asks for; 'idle', all that is worth it. */
export type Aim = 'goal' | 'idle'

/** The one cleaner. It knows a store only by its calls, so it runs the same in the owner and in the daemon. */
export class Cleaner {
  private readonly score: ScoreFunction
  /** Ids of segments that are damaged. A read that merely fails says nothing of its segment, which is tried again. */
  private readonly setAside = new Set<number>()
  /** Ids of segments whose read has failed since the last pass began, and the last such failure. */
  private readonly unreadable = new Set<number>()
  private readFailure: unknown

  constructor(
    private readonly calls: CleanerCalls,
    private readonly options: CleanerOptions = {},
  ) {
    const { warn = (message) => process.emitWarning(message) } = options
    this.score = guarded(scorerOf(options.policy ?? DEFAULT_POLICY), (error) =>
      warn(`The cleaning policy failed (${messageOf(error)}), so ${DEFAULT_POLICY} takes over.`, error),
    )
  }

  /** One batch in each shard that needs it, the neediest first. Returns the segments freed: repeat until it is 0. */
  async pass(aim: Aim): Promise<number> {
    let freed = 0
    this.unreadable.clear()
    for (const goal of neediestFirst(await this.calls.goals())) {
      if (this.options.signal?.aborted) break
      const isNeedy = goal.usedSlots > goal.goalSlots || goal.emptySegments >= goal.batchSegments || isOversized(goal)
      const isDue = isNeedy || aim === 'idle'
      if (!isDue && !goal.mixedSegments) continue
      // Victims that cannot be read must not keep the next ones from their turn.
      for (let failures = -1, tries = 0; failures < this.unreadable.size && tries < MOST_TRIES; tries++) {
        failures = this.unreadable.size
        if (isDue) freed += await this.passOver(await this.usage(goal.shard), aim)
        if (goal.mixedSegments) freed += await this.unmix(await this.usage(goal.shard))
      }
    }
    return freed
  }

  /**
   * For a write that does not fit: tries ever costlier ways, and says whether one worked. Each uses up something that
   * only new writes bring back, so a writer that asks again and again comes to an end.
   */
  async makeRoom(purpose: 'put' | 'delete'): Promise<boolean> {
    const leastGain = purpose === 'put' ? GAIN_FOR_PUT : GAIN_FOR_DELETE
    const squeeze = (usage: ShardUsage): Promise<number> => this.cleanBatch(usage, leastGain, POLICIES.greedy.score)
    const ways: ((usage: ShardUsage) => Promise<number>)[] = [
      (usage) => this.cleanBatch(usage, GAIN_FOR_GOAL),
      squeeze,
      async (usage) => squeeze(await this.seal(usage, headsToSeal(usage.segments, leastGain.withDeadEntries))),
      (usage) => this.mergeHeads(usage),
      (usage) => this.unmix(usage),
    ]
    const goals = neediestFirst(await this.calls.goals())
    this.unreadable.clear()
    // Room that one shard holds is of no use to another.
    if (goals.length > 1) ways.splice(1, 0, (usage) => this.shrink(usage, tightSlots(usage.goal) + 1))
    for (const way of ways) {
      for (const { shard } of goals) if ((await way(await this.usage(shard))) > 0) return true
    }
    if (this.unreadable.size > 0) throw this.readFailure
    return false
  }

  /** Empties one segment, whatever that gains. With `retire`, its slot stays out of use until the file shrinks. */
  async empty(shard: number, id: number, retire = false): Promise<void> {
    const usage = await this.calls.usage(shard)
    const segment = usage.segments.find((each) => each.id === id && id !== 0)
    if (!segment) throw invalid(`Shard ${shard} has no segment ${id}. List them with "segstore segments".`)
    await this.calls.seal(shard, id, retire)
    if ((await this.sweep(usage, [segment])) > 0 || this.options.signal?.aborted) return
    const causes = 'a snapshot needs it, it is damaged, or there is no room for its entries'
    throw new SegstoreError('SEGSTORE_BUSY', `Segment ${id} could not be emptied: ${causes}. See "segstore info".`)
  }

  /** The usage table, with what this cleaner could not read marked as damaged. */
  async usage(shard: number): Promise<ShardUsage> {
    const usage = await this.calls.usage(shard)
    if (this.setAside.size + this.unreadable.size === 0) return usage
    for (const segment of usage.segments) {
      if (this.setAside.has(segment.id) || this.unreadable.has(segment.id)) segment.state = 'damaged'
    }
    return usage
  }

  /** Returns the segments freed, as do the methods below. */
  async cleanBatch(usage: ShardUsage, leastGain: LeastGain, score = this.score): Promise<number> {
    const victims = await runInSlices({ monotonicMs }, rankInSteps(usage.segments, usage.segmentSize, score, leastGain))
    return this.sweep(usage, firstBatch(victims, usage, this.options))
  }

  /** Moves a batch of the segments that lie beyond `slots` down, and cuts off the clean end of the file. */
  async shrink(usage: ShardUsage, slots: number, { forSplit }: SegmentMoveOptions = {}): Promise<number> {
    const tail = tailBeyond(usage.segments, slots)
    await this.seal(usage, tail)
    const freed = await this.sweep(usage, firstBatch(tail, usage, this.options), { together: true, forSplit })
    await this.calls.trim(usage.goal.shard)
    return freed
  }

  /**
   * A batch of a split. It empties the first slots and the last in turn. The half that stays then fits in the first, and
   * the file shrinks as it goes, with little moved twice.
   */
  async unmix(first: ShardUsage): Promise<number> {
    const { shard, mixedSegments: count, batchSegments } = first.goal
    if (!count || first.appendOnly) return 0
    let usage = first
    // Under a cap, or on a full disk, the new shard may need the room that the old one keeps clean.
    for (const keptSlots of [Math.ceil(batchSegments / 2), 0]) {
      const slots = tightSlots(usage.goal) + keptSlots
      if (slots < usage.goal.fileSlots) {
        const freed = await this.shrink(usage, slots, { forSplit: true })
        if (freed > 0) return freed
        usage = await this.usage(shard)
      }
      const batch = firstBatch(mixedSegments(usage.segments), usage, this.options)
      await this.seal(usage, batch)
      const freed = await this.sweep(usage, batch, { forSplit: true })
      if (freed > 0) return freed
      usage = await this.usage(shard)
    }
    return 0
  }

  /** Seals those of these segments that are active, and returns the usage table as it then is. */
  async seal(usage: ShardUsage, segments: readonly SegmentInfo[]): Promise<ShardUsage> {
    const heads = segments.filter(({ state }) => state === 'active')
    for (const { shard, id } of heads) await this.calls.seal(shard, id)
    return heads.length > 0 ? this.usage(usage.goal.shard) : usage
  }

  private async passOver(usage: ShardUsage, aim: Aim): Promise<number> {
    const { goal } = usage
    if (usage.appendOnly) return 0
    const shrink = async (): Promise<number> => {
      const slots = slotsToShrinkTo(goal, aim)
      return slots < goal.fileSlots ? this.shrink(usage, slots) : 0
    }
    const reclaim = (): Promise<number> => {
      if (goal.usedSlots > goal.goalSlots) return this.cleanBatch(usage, GAIN_FOR_GOAL)
      return this.cleanBatch(usage, gainAbove(aim === 'idle' ? DEFAULT_THRESHOLD : Infinity))
    }
    // Shrinking waits until most garbage is gone, as there is then less to move; but not for writers to pause.
    const isShrinkDue = isOversized(goal) && tightSlots(goal) <= goal.limitSlots
    return isShrinkDue ? (await shrink()) || reclaim() : (await reclaim()) || shrink()
  }

  /** Packs the heads into one stream if their unwritten ends add up to a slot. Returns the slots gained. */
  private async mergeHeads(usage: ShardUsage): Promise<number> {
    const heads = usage.segments.filter(({ state, pinnedBytes }) => state === 'active' && pinnedBytes === 0)
    const liveBytes = heads.reduce((sum, head) => sum + head.liveBytes, 0)
    if (liveBytes >= (heads.length - 1) * usage.segmentSize * (1 - GAIN_FOR_PUT.allLive)) return 0
    await this.seal(usage, heads)
    await this.sweep(usage, heads, { together: true })
    return usage.goal.usedSlots - (await this.calls.goals())[usage.goal.shard].usedSlots
  }

  private async sweep(
    usage: ShardUsage,
    victims: readonly SegmentInfo[],
    how: SegmentMoveOptions = {},
  ): Promise<number> {
    const onError = (error: unknown, segment: SegmentInfo): void => {
      if (hasCode(error, 'SEGSTORE_CORRUPT')) this.setAside.add(segment.id)
      else {
        this.unreadable.add(segment.id)
        this.readFailure = error
      }
      this.options.onError?.(error, segment)
    }
    const freed = await sweep(this.calls, victims, usage.segmentSize, { ...this.options, ...how, onError })
    for (const { id } of freed) this.setAside.delete(id)
    return freed.length
  }
}

function slotsToShrinkTo(goal: SpaceGoal, aim: Aim): number {
  if (aim === 'idle') return tightSlots(goal) + goal.batchSegments
  return isOversized(goal) ? Math.max(goal.limitSlots, tightSlots(goal)) : Infinity
}
