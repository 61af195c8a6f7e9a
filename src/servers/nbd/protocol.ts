// Numbers of the NBD protocol: https://github.com/NetworkBlockDevice/nbd/blob/master/doc/proto.md

export const MAGIC = {
  greeting: 0x4e42444d41474943n,
  option: 0x49484156454f5054n,
  optionReply: 0x3e889045565a9n,
  request: 0x25609513,
  simpleReply: 0x67446698,
  structuredReply: 0x668e33ef,
} as const

export const HANDSHAKE_FLAG = { fixedNewstyle: 1, noZeroes: 2 } as const
export const OPTION = {
  exportName: 1,
  abort: 2,
  list: 3,
  info: 6,
  go: 7,
  structuredReplies: 8,
  listContexts: 9,
  setContexts: 10,
} as const
export const REPLY = {
  ack: 1,
  server: 2,
  info: 3,
  context: 4,
  unsupported: 2 ** 31 + 1,
  invalid: 2 ** 31 + 3,
  unknownExport: 2 ** 31 + 6,
} as const
export const INFO = { export: 0, name: 1, blockSize: 3 } as const

export const EXPORT_FLAG = {
  hasFlags: 1 << 0,
  readOnly: 1 << 1,
  flush: 1 << 2,
  fua: 1 << 3,
  trim: 1 << 5,
  writeZeroes: 1 << 6,
  multiConn: 1 << 8,
} as const

export const COMMAND = { read: 0, write: 1, disconnect: 2, flush: 3, trim: 4, writeZeroes: 6, blockStatus: 7 } as const
export const COMMAND_FLAG = { fua: 1, noHole: 2, oneRun: 8 } as const
export const CHUNK = { none: 0, data: 1, blockStatus: 5, error: 2 ** 15 + 1 } as const
/** The one thing that BLOCK_STATUS tells of: where the holes are. The id is ours to choose. */
export const ALLOCATION_CONTEXT = { id: 1, name: 'base:allocation', namespace: 'base:' } as const
export const ERROR = { none: 0, EPERM: 1, EIO: 5, EINVAL: 22, ENOSPC: 28 } as const

export const REQUEST_BYTES = 28
/** The largest read or write, and what a client may assume without asking. */
export const MAX_PAYLOAD_BYTES = 32 * 1024 * 1024

/** What a client has chosen in its handshake. */
export interface Terms {
  isStructured: boolean
  tellsHoles: boolean
}

export interface Request {
  readonly flags: number
  readonly command: number
  /** The client's name for the request: eight bytes to send back. */
  readonly cookie: Buffer
  /** Inexact above 2^53, which is out of range anyway. */
  readonly offset: number
  readonly length: number
}

/** Undefined if these bytes are no request. */
export function decodeRequest(header: Buffer): Request | undefined {
  if (header.readUInt32BE(0) !== MAGIC.request) return undefined
  return {
    flags: header.readUInt16BE(4),
    command: header.readUInt16BE(6),
    cookie: header.subarray(8, 16),
    offset: header.readUInt32BE(16) * 2 ** 32 + header.readUInt32BE(20),
    length: header.readUInt32BE(24),
  }
}
