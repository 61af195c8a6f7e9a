import type { Verifier } from '../src/cleaner/sweep.js'
import { Summaries } from '../src/control/summaries.js'
import type { SegmentInfo } from '../src/format/usage.js'

/** An older verdict says little of the bytes that the owner will read, which may have left the page cache. */
const VERDICT_MS = 2000

/**
 * Reads the next victims while the owner is busy with the last ones. The owner then finds them in the page cache, and
 * need not work out their checksums. Whatever is not verified in time, or fails, the owner verifies itself.
 */
export class VictimVerifier implements Verifier {
  private readonly summaries: Summaries
  /** By segment id, oldest first. */
  private readonly verdicts = new Map<number, { isSound: boolean; atMs: number }>()
  /** By shard. */
  private readonly waiting = new Map<number, SegmentInfo[]>()
  private isRunning = false

  constructor(
    directory: string,
    private readonly ended: AbortSignal,
  ) {
    this.summaries = new Summaries(directory)
  }

  foresee(segments: readonly SegmentInfo[]): void {
    this.forgetOldVerdicts()
    // Only a sealed segment stays as it is.
    const wanted = segments.filter(({ state, liveEntries }) => state === 'dirty' && liveEntries > 0)
    if (wanted.length > 0) this.waiting.set(wanted[0].shard, wanted)
    if (!this.isRunning) void this.run()
  }

  hasVerified({ id }: SegmentInfo): boolean {
    this.forgetOldVerdicts()
    return this.verdicts.get(id)?.isSound ?? false
  }

  private async run(): Promise<void> {
    this.isRunning = true
    for (const [shard, segments] of this.waiting) {
      this.waiting.delete(shard)
      for (const segment of segments) {
        if (this.ended.aborted || this.waiting.has(shard)) break
        if (this.verdicts.has(segment.id)) continue
        const isSound = await this.summaries.valuesVerify(segment).catch(() => false)
        this.verdicts.set(segment.id, { isSound, atMs: performance.now() })
      }
    }
    this.isRunning = false
  }

  private forgetOldVerdicts(): void {
    for (const [id, { atMs }] of this.verdicts) {
      if (performance.now() - atMs < VERDICT_MS) return
      this.verdicts.delete(id)
    }
  }
}
