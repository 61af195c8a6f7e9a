import { type Entry, EXPIRES } from '../../format/entry.js'
import { EXPIRY_KEY_BYTES } from '../../keys/expiry-order.js'

/** What some values take, in measures that a move does not change. */
export class Load {
  /** Of their keys and values. A checkpoint does not save it, so only its changes have a meaning. */
  payloadBytes = 0
  /** In the index: one for each value, and another if it expires. */
  records = 0
  /** Of those records. */
  keyBytes = 0

  count({ flags, keyBytes, valueBytes }: Entry, sign: 1 | -1): void {
    const expires = (flags & EXPIRES) !== 0
    this.payloadBytes += sign * (keyBytes + valueBytes)
    this.records += expires ? 2 * sign : sign
    this.keyBytes += sign * (expires ? 2 * keyBytes + EXPIRY_KEY_BYTES : keyBytes)
  }

  clear(): void {
    this.payloadBytes = this.records = this.keyBytes = 0
  }
}
