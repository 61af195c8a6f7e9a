import { invalid, messageOf, SegstoreError } from '../../errors.js'
import { adviceFor, type Encoding, formatPath, SHOWN_CHARACTERS, unreadableValue } from '../encoding.js'
import { utf8 } from '../plain.js'
import { findLoss, type Loss } from './losses.js'
import { findRoundedInteger } from './numbers.js'

export const json: Encoding = {
  name: 'json',
  borrows: true,
  encode(value) {
    let loss: Loss | undefined
    try {
      loss = findLoss(value)
      if (!loss) return JSON.stringify(value)
    } catch (cause) {
      throw new SegstoreError('SEGSTORE_INVALID', `JSON cannot hold this value: ${messageOf(cause)}`, { cause })
    }
    throw invalid(
      `JSON cannot hold ${loss.what}, at ${formatPath(loss.path)}. ` +
        adviceFor(loss.what, "Store plain data, give a class a toJSON method, or use encoding: 'structured'."),
    )
  },
  decode(bytes) {
    const text = utf8.decode(bytes)
    const value = parse(text)
    const rounded = findRoundedInteger(text, value)?.slice(0, SHOWN_CHARACTERS)
    if (rounded === undefined) return value
    throw unreadableValue(`has the number ${rounded}, which JavaScript would round`, "'utf8'")
  },
  checkFormat: (bytes) => void parse(utf8.decode(bytes)),
}

function parse(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch (cause) {
    throw unreadableValue('is not JSON', "'buffer' or 'utf8'", { cause })
  }
}
