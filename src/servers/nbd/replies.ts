// The bytes of replies. A client that has asked for structured replies gets each as one chunk that ends it.
import type { Run } from '../../files/holes.js'
import { ALLOCATION_CONTEXT, CHUNK, COMMAND, ERROR, MAGIC, type Request } from './protocol.js'

const SIMPLE_BYTES = 16
const CHUNK_HEADER_BYTES = 20
const LAST_CHUNK = 1
const OFFSET_BYTES = 8
const HOLE_OF_ZEROS = 0b11

type Allocate = (bytes: number) => Buffer
const fresh: Allocate = (bytes) => Buffer.allocUnsafe(bytes)

function simple(request: Request, error: number, dataBytes = 0, allocate = fresh): Buffer {
  const reply = allocate(SIMPLE_BYTES + dataBytes)
  reply.writeUInt32BE(MAGIC.simpleReply, 0)
  reply.writeUInt32BE(error, 4)
  reply.set(request.cookie, 8)
  return reply
}

function chunk(request: Request, type: number, bodyBytes: number, allocate = fresh): Buffer {
  const reply = allocate(CHUNK_HEADER_BYTES + bodyBytes)
  reply.writeUInt32BE(MAGIC.structuredReply, 0)
  reply.writeUInt16BE(LAST_CHUNK, 4)
  reply.writeUInt16BE(type, 6)
  reply.set(request.cookie, 8)
  reply.writeUInt32BE(bodyBytes, 16)
  return reply
}

/** A reply that holds only an error number, or says that there was no error. */
export function bareReply(request: Request, error: number, isStructured: boolean): Buffer {
  const needsChunk = isStructured && (request.command === COMMAND.read || request.command === COMMAND.blockStatus)
  if (!needsChunk) return simple(request, error)
  if (error === ERROR.none) return chunk(request, CHUNK.none, 0)
  // The number, and the length of a message that is left out.
  const reply = chunk(request, CHUNK.error, 6).fill(0, CHUNK_HEADER_BYTES)
  reply.writeUInt32BE(error, CHUNK_HEADER_BYTES)
  return reply
}

/** The caller fills in its last `request.length` bytes. */
export function readReply(request: Request, isStructured: boolean, allocate: Allocate): Buffer {
  if (!isStructured) return simple(request, ERROR.none, request.length, allocate)
  const reply = chunk(request, CHUNK.data, OFFSET_BYTES + request.length, allocate)
  reply.writeUInt32BE(Math.floor(request.offset / 2 ** 32), CHUNK_HEADER_BYTES)
  reply.writeUInt32BE(request.offset % 2 ** 32, CHUNK_HEADER_BYTES + 4)
  return reply
}

export function blockStatusReply(request: Request, runs: readonly Run[]): Buffer {
  const reply = chunk(request, CHUNK.blockStatus, 4 + 8 * runs.length)
  let at = reply.writeUInt32BE(ALLOCATION_CONTEXT.id, CHUNK_HEADER_BYTES)
  for (const { bytes, isHole } of runs)
    at = reply.writeUInt32BE(isHole ? HOLE_OF_ZEROS : 0, reply.writeUInt32BE(bytes, at))
  return reply
}
