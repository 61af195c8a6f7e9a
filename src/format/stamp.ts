/**
 * Names one commit of a user's. A power cut gives commit numbers out again, and so does a store that is put back from a
 * copy. The epoch and the time tell such commits apart.
 */
export interface Stamp {
  readonly commit: number
  readonly epoch: number
  readonly timeMs: number
}

export const stampOf = ({ commit, epoch, timeMs }: Stamp): Stamp => ({ commit, epoch, timeMs })

export const isSameStamp = (a: Stamp, b: Stamp): boolean =>
  a.commit === b.commit && a.epoch === b.epoch && a.timeMs === b.timeMs

export const laterStamp = (a: Stamp, b: Stamp | undefined): Stamp => (b && b.commit > a.commit ? b : a)
