import { invalid } from '../../errors.js'
import { type Encoding, unreadableValue } from '../encoding.js'
import { pack, unpack } from './extensions.js'
import { packableOf } from './packable.js'

/** A value is wrapped in an array of one. No UTF-8 starts with that array's byte, so text is never taken for a value. */
const ARRAY_OF_ONE = 0x91

export const structured: Encoding = {
  name: 'structured',
  encode(value) {
    // A read could not tell it from a missing key.
    if (value === undefined) throw invalid('A value may not be undefined. Store null, or delete the key.')
    return pack([packableOf(value)])
  },
  decode(bytes) {
    try {
      if (bytes[0] !== ARRAY_OF_ONE) throw new Error('it is not an array of one')
      return (unpack(bytes) as unknown[])[0]
    } catch (cause) {
      throw unreadableValue('is not structured', "'buffer', or the one that wrote it", { cause })
    }
  },
}
