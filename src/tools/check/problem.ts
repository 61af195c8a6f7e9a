import type { Subject } from '../subjects.js'

/**
 * What makes a problem go away: `rewrite` its keys, `rebuild` the store in place, `fetch` a stub from the archive,
 * `copy` the store, `salvage` it into a new one, or `restore` a backup. Damage that needs `none` has hit nothing that is
 * ever read.
 */
export type Remedy = 'none' | 'rewrite' | 'rebuild' | 'fetch' | 'copy' | 'salvage' | 'restore'

export interface Problem {
  /** A `checkpoint` has a sound twin; the `index` is that of all keys; a `file` is lost in part or whole; the `tree` is that of segstore/files. */
  kind:
    | 'checkpoint'
    | 'file'
    | 'header'
    | 'summary'
    | 'value'
    | 'old value'
    | 'bits'
    | 'index'
    | 'usage'
    | 'table'
    | 'table index'
    | 'tree'
  message: string
  remedy: Remedy
  place?: { shard: number; segment: number; offset: number }
  /** Those of a damaged summary are read without a checksum, and may be wrong or incomplete. */
  keys?: Subject[]
}

/** Problems and their keys together, so that a wrecked store cannot use up the memory. */
const MOST_LISTED = 100_000

export class Findings {
  readonly problems: Problem[] = []
  readonly harmless: Problem[] = []
  /** Of all problems, listed or not. */
  readonly remedies = new Set<Remedy>()
  unlistedProblems = 0
  /** What could not be verified, a sentence each. */
  readonly skipped: string[] = []
  /** What is no damage, and yet is worth knowing. */
  readonly notes: string[] = []
  private readonly listed = { problems: 0, harmless: 0 }

  add(problem: Problem): void {
    const list = problem.remedy === 'none' ? 'harmless' : 'problems'
    if (list === 'problems') this.remedies.add(problem.remedy)
    if (this.listed[list] < MOST_LISTED) this[list].push(problem)
    else if (list === 'problems') this.unlistedProblems++
    this.listed[list] += Math.max(1, problem.keys?.length ?? 0)
  }
}
