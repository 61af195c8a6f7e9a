// What MessagePack has no type for goes into its extension types. docs/format.md lists their bytes.
import type { Decoder, Encoder, ExtensionCodecType } from '@msgpack/msgpack'
import packages from '../../lazy-packages.cjs'

export const EXTENSION = {
  date: -1,
  undefined: 0,
  negativeZero: 1,
  bigint: 2,
  utf16: 3,
  map: 4,
  set: 5,
  object: 6,
  typedArray: 7,
} as const

/** A typed array is stored with its place in this list. */
export const TYPED_ARRAYS = [
  Uint8Array,
  Uint8ClampedArray,
  Int8Array,
  Uint16Array,
  Int16Array,
  Uint32Array,
  Int32Array,
  Float32Array,
  Float64Array,
  BigUint64Array,
  BigInt64Array,
]

/** An encoder keeps the largest buffer that it has needed, so it is replaced after a larger value than this. */
const KEPT_ENCODER_BYTES = 1024 * 1024

const extensionCodec: ExtensionCodecType<undefined> = {
  tryToEncode: (object) => (object instanceof packages.msgpack().ExtData ? object : null),
  decode: (data, type) => decodeExtension(Buffer.from(data.buffer, data.byteOffset, data.byteLength), type),
}

let encoder: Encoder | undefined
let decoder: Decoder | undefined

export const extension = (type: number, data: Uint8Array = new Uint8Array()): object =>
  new (packages.msgpack().ExtData)(type, data)

export function dateExtension(date: Date): object {
  const { encodeDateToTimeSpec, encodeTimeSpecToTimestamp } = packages.msgpack()
  return extension(EXTENSION.date, encodeTimeSpecToTimestamp(encodeDateToTimeSpec(date)))
}

/** `packable` holds only MessagePack's own types, and extensions. */
export function pack(packable: unknown): Uint8Array {
  const current = encoder ?? new (packages.msgpack().Encoder)({ extensionCodec, maxDepth: Infinity })
  const bytes = Buffer.from(current.encodeSharedRef(packable))
  encoder = bytes.length > KEPT_ENCODER_BYTES ? undefined : current
  return bytes
}

export function unpack(bytes: Uint8Array): unknown {
  return (decoder ??= new (packages.msgpack().Decoder)({ extensionCodec })).decode(bytes)
}

function decodeExtension(data: Buffer, type: number): unknown {
  switch (type) {
    case EXTENSION.date:
      return packages.msgpack().decodeTimestampExtension(data)
    case EXTENSION.undefined:
      return undefined
    case EXTENSION.negativeZero:
      return -0
    case EXTENSION.bigint:
      return BigInt(data.toString('latin1'))
    case EXTENSION.utf16:
      return data.toString('utf16le')
    case EXTENSION.map:
      return new Map(unpack(data) as [unknown, unknown][])
    case EXTENSION.set:
      return new Set(unpack(data) as unknown[])
    case EXTENSION.object:
      return Object.fromEntries(unpack(data) as [string, unknown][])
    case EXTENSION.typedArray:
      return new TYPED_ARRAYS[data[0]](new Uint8Array(data.subarray(1)).buffer)
    default:
      throw new Error(`${type} is no known extension type`)
  }
}
