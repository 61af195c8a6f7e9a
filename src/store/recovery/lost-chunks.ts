import { Entry } from '../../format/entry.js'
import { chunkBytes, chunkTableOf, decodeChunkedLength, encodeChunkKey } from '../../format/tables.js'
import { Key } from '../../keys/key.js'
import { NO_REF, type Ref, VALUE } from '../../keys/records.js'
import type { Keyspace } from '../keyspace.js'
import { Values } from '../read/values.js'

/**
 * The chunks of an expired value may be cleaned before the value itself. If the clock is then set back, only their
 * absence shows that it had expired. Gives a test for that, to be used on a keyspace that has just been loaded.
 */
export function lostChunksTest({ log, index, records }: Keyspace): (ref: Ref) => boolean {
  const values = new Values(log, 0)
  const key = new Key(log.geometry.hashSeed)
  const totalBytesOf = ({ segment, offset, valueBytes }: Entry): number => {
    try {
      return decodeChunkedLength(values.readUncached(segment, offset, valueBytes))
    } catch {
      // A value that cannot be read fails its own key, when that is asked for.
      return 0
    }
  }
  return (ref) => {
    const parent = records.load(ref, new Entry())
    const chunks = Math.ceil(totalBytesOf(parent) / chunkBytes(log.geometry.segmentBytes))
    for (let number = 0; number < chunks; number++) {
      key.set(chunkTableOf(parent.table), encodeChunkKey(parent.version, number))
      const chunk = index.find(key)
      if (chunk === NO_REF || records.state(chunk) !== VALUE) return true
    }
    return false
  }
}
