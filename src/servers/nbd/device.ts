// What each request does to the file.
import { hasCode } from '../../errors.js'
import { STEP_BYTES } from '../../files/blocks.js'
import type { FileHandle } from '../../files/handle.js'
import { COMMAND, COMMAND_FLAG, ERROR, MAX_PAYLOAD_BYTES, REPLY_BYTES, simpleReply, type Request } from './protocol.js'

export interface Device {
  readonly name: string
  readonly file: FileHandle
  readonly sizeBytes: number
  readonly readOnly: boolean
  /** Told why a request failed; the client gets only a number. */
  onError(error: unknown): void
}

const ZEROS = Buffer.alloc(STEP_BYTES)

/** Carries a request out, and resolves to its reply whatever happens. */
export async function execute(device: Device, request: Request, payload?: Buffer): Promise<Buffer> {
  const refusal = refusalOf(device, request)
  if (refusal !== ERROR.none) return simpleReply(request, refusal)
  const { file } = device
  const { command, flags, offset, length } = request
  try {
    if (command === COMMAND.read) {
      const reply = simpleReply(request, ERROR.none, length)
      const { bytesRead } = await file.read(reply, REPLY_BYTES, length, offset)
      if (bytesRead < length) throw new Error(`${device.name} has been made shorter than the disk.`)
      return reply
    }
    if (command === COMMAND.write) await file.write(payload!, 0, length, offset)
    else if (flags & COMMAND_FLAG.noHole) await writeZeros(file, offset, length)
    else if (command !== COMMAND.flush) await file.discard(offset, length)
    if (command === COMMAND.flush || flags & COMMAND_FLAG.fua) await file.sync()
    return simpleReply(request, ERROR.none)
  } catch (error) {
    device.onError(error)
    return simpleReply(request, hasCode(error, 'ENOSPC') ? ERROR.ENOSPC : ERROR.EIO)
  }
}

function refusalOf(device: Device, { command, flags, offset, length }: Request): number {
  const knownFlags = COMMAND_FLAG.fua | (command === COMMAND.writeZeroes ? COMMAND_FLAG.noHole : 0)
  if (flags & ~knownFlags) return ERROR.EINVAL
  const inRange = offset + length <= device.sizeBytes
  switch (command) {
    case COMMAND.flush:
      return ERROR.none
    case COMMAND.read:
      return inRange && length <= MAX_PAYLOAD_BYTES ? ERROR.none : ERROR.EINVAL
    case COMMAND.write:
    case COMMAND.writeZeroes:
      return device.readOnly ? ERROR.EPERM : inRange ? ERROR.none : ERROR.ENOSPC
    case COMMAND.trim:
      return device.readOnly ? ERROR.EPERM : inRange ? ERROR.none : ERROR.EINVAL
    default:
      return ERROR.EINVAL
  }
}

async function writeZeros(file: FileHandle, offset: number, length: number): Promise<void> {
  for (let done = 0; done < length; done += ZEROS.length) {
    await file.write(ZEROS, 0, Math.min(ZEROS.length, length - done), offset + done)
  }
}
