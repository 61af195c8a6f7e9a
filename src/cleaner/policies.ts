import type { SegmentInfo } from '../format/usage.js'

/** What a policy knows of a segment. */
export interface Candidate extends SegmentInfo {
  /** Live bytes over the segment size: what cleaning it would copy. */
  liveShare: number
}

/** The highest score is cleaned first. A segment with a negative score is left alone unless a write needs its room. */
export type ScoreFunction = (segment: Candidate) => number

export const POLICY_NAMES = ['cost-benefit', 'lfs', 'greedy', 'oldest', 'threshold'] as const
export type PolicyName = (typeof POLICY_NAMES)[number]
export type Policy = PolicyName | ScoreFunction

export const DEFAULT_POLICY: PolicyName = 'cost-benefit'

const COMPACTION_THRESHOLD = 0.5

/** Each named policy, with its formula for people; `u` is the live share. */
export const POLICIES: Record<PolicyName, { formula: string; score: ScoreFunction }> = {
  'cost-benefit': {
    formula: '(1 − u) / u × age^⅔',
    score: ({ liveShare, age }) => (liveShare === 0 ? Infinity : ((1 - liveShare) / liveShare) * Math.cbrt(age * age)),
  },
  lfs: {
    formula: '(1 − u) × age / (1 + u)',
    score: ({ liveShare, age }) => ((1 - liveShare) * age) / (1 + liveShare),
  },
  greedy: { formula: '1 − u', score: ({ liveShare }) => 1 - liveShare },
  oldest: { formula: 'age', score: ({ age }) => age },
  threshold: {
    formula: `dead share of entries × (1 + moves), or 0 if under ${COMPACTION_THRESHOLD}`,
    // Under the threshold a segment goes last rather than never, so that the space goal still holds.
    score: ({ liveEntries, entries, moves }) => {
      const score = (1 - liveEntries / entries) * (1 + moves)
      return score >= COMPACTION_THRESHOLD ? score : 0
    },
  },
}

export function scorerOf(policy: Policy): ScoreFunction {
  return typeof policy === 'function' ? policy : POLICIES[policy].score
}

/** A user's function must not stop the cleaning: once it has failed, the default policy takes over. */
export function guarded(score: ScoreFunction, onFailure: (error: unknown) => void): ScoreFunction {
  let hasFailed = false
  return (segment) => {
    if (hasFailed) return POLICIES[DEFAULT_POLICY].score(segment)
    try {
      const result: unknown = score(segment)
      if (typeof result !== 'number') throw new TypeError(`it returned ${typeof result}, not a number`)
      return result
    } catch (error) {
      hasFailed = true
      onFailure(error)
      return POLICIES[DEFAULT_POLICY].score(segment)
    }
  }
}
