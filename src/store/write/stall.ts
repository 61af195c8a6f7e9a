/** What the first call of a queue waits for, and all others behind it. */
export interface Stall {
  readonly reason: 'lock' | 'archive' | 'room' | 'verdict' | 'catching up' | 'index' | 'pacing' | 'growth'
  /** Absent if the verdict ends the stall. If it rejects, the first call fails. */
  readonly until?: Promise<unknown>
  /** Whether it only keeps turns short, so that a caller who cannot wait may go on without it. */
  readonly isOptional?: true
}

/** The stalls that `stats()` counts. The others are in the normal course of transactions, clients and growing files. */
export const SLOWDOWNS: readonly Stall['reason'][] = ['room', 'index', 'pacing', 'archive']

/** In words, for an error. */
export const WAITED_FOR: Record<Stall['reason'], string> = {
  lock: 'the lock',
  archive: 'the archive',
  room: 'room',
  verdict: 'the process that owns the store',
  'catching up': 'the process that owns the store',
  index: 'the index',
  pacing: 'the cleaner',
  growth: 'the disk',
}
