import { isPromise } from 'node:util/types'
import { invalid, messageOf, SegstoreError } from '../errors.js'
import { checkBytes, type Encoding } from './encoding.js'

/** A user's own encoding of values. Both functions must be synchronous. */
export interface CustomEncoding<V> {
  /** Identifies the encoding in a table's definition. */
  readonly name: string
  encode(value: V): string | Uint8Array
  decode(bytes: Buffer): V
}

/** Holds a user's functions to the contract of `Encoding`. */
export function guarded(custom: CustomEncoding<unknown>): Encoding {
  const { name } = custom
  const title = `encoding ${JSON.stringify(name)}`
  const call = (method: 'encode' | 'decode', run: () => unknown): unknown => {
    let result: unknown
    try {
      result = run()
    } catch (cause) {
      throw new SegstoreError('SEGSTORE_INVALID', `The ${title} cannot ${method} a value: ${messageOf(cause)}`, {
        cause,
      })
    }
    if (result === undefined) throw invalid(`The ${method} of ${title} returned nothing.`)
    if (!isPromise(result)) return result
    // Nobody will await it, and the refusal says all there is to say.
    result.catch(() => {})
    throw invalid(`The ${method} of ${title} must not be async.`)
  }
  return {
    name,
    encode(value) {
      const bytes = call('encode', () => custom.encode(value))
      return checkBytes(bytes, `The result of ${title}`)
    },
    decode: (bytes) => call('decode', () => custom.decode(bytes)),
  }
}
