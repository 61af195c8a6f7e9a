import { invalid, SegstoreError } from '../../errors.js'
import type { Stamp } from '../../format/stamp.js'

const RADIX = 36
const SHAPE = /^[0-9a-z]{1,7}(-[0-9a-z]{1,10}){3}$/

/** The store's salt says which store it is. */
export const encodePosition = (salt: number, { commit, epoch, timeMs }: Stamp): string =>
  [salt >>> 0, epoch, commit, timeMs].map((number) => number.toString(RADIX)).join('-')

export function decodePosition(salt: number, position: unknown): Stamp {
  if (typeof position !== 'string' || !SHAPE.test(position)) {
    throw invalid('after must be a position, as changes() and snapshot.position() give them.')
  }
  const [store, epoch, commit, timeMs] = position.split('-').map((digits) => parseInt(digits, RADIX))
  if (store !== salt >>> 0) throw gone("This position is another store's.")
  return { commit, epoch, timeMs }
}

export const gone = (problem: string): SegstoreError =>
  new SegstoreError('SEGSTORE_GONE', `${problem} Take a snapshot, and go on from its position.`)

export const cleanedAway = (): SegstoreError =>
  gone('The changes after this position have been cleaned away: they were older than "history", or room was short.')

export const neverHere = (): SegstoreError =>
  gone("This position is not in the store's past, as after a power cut, or when a store is put back from a copy.")
