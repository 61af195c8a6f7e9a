import { CHECKSUM_BYTES, checksum, placeMask, verifies } from './checksum.js'

/** Where a segment's bytes lie in the archive. */
export interface ArchivedObject {
  /** The key, after the archive's prefix. */
  name: string
  /** Of the whole object, in hex. */
  sha256: string
}

export interface Extent {
  offset: number
  bytes: Buffer
}

const DIGEST_OFFSET = 4
const NAME_LENGTH_OFFSET = 36
const NAME_OFFSET = 37
const EXTENT_HEADER_BYTES = 8

/**
 * A stub is what stays on the disk of an archived segment: the name of its object, then each summary, and each value
 * that holds dead bits, with its offset and length. These keep their own checksums.
 */
export function encodeStub(salt: number, id: number, object: ArchivedObject, extents: Iterable<Extent>): Buffer {
  const header = Buffer.alloc(NAME_OFFSET + object.name.length)
  header.write(object.sha256, DIGEST_OFFSET, 'hex')
  header.writeUInt8(object.name.length, NAME_LENGTH_OFFSET)
  header.write(object.name, NAME_OFFSET, 'latin1')
  header.writeInt32LE(checksum(header, CHECKSUM_BYTES, header.length - CHECKSUM_BYTES) ^ placeMask(salt, id, 0))
  const parts: Buffer[] = [header]
  for (const { offset, bytes } of extents) {
    const extent = Buffer.alloc(EXTENT_HEADER_BYTES)
    extent.writeUInt32LE(offset)
    extent.writeUInt32LE(bytes.length, 4)
    parts.push(extent, bytes)
  }
  return Buffer.concat(parts)
}

/** Undefined if the header is damaged, or is another segment's. */
export function decodeStubObject(stub: Buffer, salt: number, id: number): ArchivedObject | undefined {
  const end = headerBytesOf(stub)
  if (end > stub.length || !verifies(stub, 0, end - CHECKSUM_BYTES, placeMask(salt, id, 0))) return undefined
  const sha256 = stub.toString('hex', DIGEST_OFFSET, NAME_LENGTH_OFFSET)
  return { name: stub.toString('latin1', NAME_OFFSET, end), sha256 }
}

/** The segment with its summaries in their places, and zeros for all else. Its reader finds any damage. */
export function expandStub(stub: Buffer, writtenBytes: number): Buffer {
  const segment = Buffer.alloc(writtenBytes)
  for (let at = headerBytesOf(stub); at + EXTENT_HEADER_BYTES <= stub.length;) {
    const offset = stub.readUInt32LE(at)
    const start = at + EXTENT_HEADER_BYTES
    at = start + stub.readUInt32LE(at + 4)
    if (offset < writtenBytes) stub.copy(segment, offset, start, Math.min(at, stub.length))
  }
  return segment
}

const headerBytesOf = (stub: Buffer): number => NAME_OFFSET + (stub[NAME_LENGTH_OFFSET] ?? 0)
