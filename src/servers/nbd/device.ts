// What each request does to the file.
import { hasCode } from '../../errors.js'
import { STEP_BYTES } from '../../files/blocks.js'
import type { FileHandle } from '../../files/handle.js'
import { roundUp } from '../../format/limits.js'
import type { BufferPool } from './buffer-pool.js'
import { COMMAND, COMMAND_FLAG, ERROR, MAX_PAYLOAD_BYTES, type Request, type Terms } from './protocol.js'
import { bareReply, blockStatusReply, readReply } from './replies.js'

/** QEMU and the kernel count in sectors. They hang on a partial one, or lose it, so a disk has only whole ones. */
const SECTOR_BYTES = 512
/** Offsets up to this are exact as JavaScript numbers. */
export const MAX_DISK_BYTES = 2 ** 53 - SECTOR_BYTES

export const diskBytesFor = (fileBytes: number): number => roundUp(fileBytes, SECTOR_BYTES)

export interface Device {
  readonly name: string
  readonly file: FileHandle
  /** The file may end within the last sector. The rest reads as zeros, and a write to it makes the file longer. */
  readonly sizeBytes: number
  readonly readOnly: boolean
  /** Told why a request failed; the client gets only a number. */
  onError(error: unknown): void
}

const ZEROS = Buffer.alloc(STEP_BYTES)
const FLAGS_BESIDE_FUA: Partial<Record<number, number>> = {
  [COMMAND.writeZeroes]: COMMAND_FLAG.noHole,
  [COMMAND.blockStatus]: COMMAND_FLAG.oneRun,
}

/** A device as one client uses it, on the terms of its handshake. */
export class Export {
  constructor(
    private readonly device: Device,
    private readonly terms: Terms,
    private readonly pool: BufferPool,
  ) {}

  /** Carries a request out, and resolves to its reply whatever happens. */
  async execute(request: Request, payload?: Buffer): Promise<Buffer> {
    let error = this.refusalOf(request)
    try {
      if (error === ERROR.none) {
        if (request.command === COMMAND.blockStatus) return await this.blockStatus(request)
        if (request.command !== COMMAND.read) await this.change(request, payload)
        else if (request.length > 0) return await this.read(request)
      }
    } catch (cause) {
      this.device.onError(cause)
      error = hasCode(cause, 'ENOSPC') ? ERROR.ENOSPC : ERROR.EIO
    }
    return bareReply(request, error, this.terms.isStructured)
  }

  private async read(request: Request): Promise<Buffer> {
    const { file, name, sizeBytes } = this.device
    const { offset, length } = request
    const reply = readReply(request, this.terms.isStructured, this.pool.allocate)
    const dataAt = reply.length - length
    const { bytesRead } = await file.read(reply, dataAt, length, offset)
    if (bytesRead === length) return reply
    if (diskBytesFor(offset + bytesRead) < sizeBytes) throw new Error(`${name} has been made shorter than the disk.`)
    return reply.fill(0, dataAt + bytesRead)
  }

  private async blockStatus(request: Request): Promise<Buffer> {
    const mostRuns = request.flags & COMMAND_FLAG.oneRun ? 1 : Infinity
    return blockStatusReply(request, await this.device.file.runs(request.offset, request.length, mostRuns))
  }

  private async change({ command, flags, offset, length }: Request, payload: Buffer | undefined): Promise<void> {
    const { file } = this.device
    if (payload) await file.write(payload, 0, length, offset)
    else if (flags & COMMAND_FLAG.noHole) await writeZeros(file, offset, length)
    else if (command !== COMMAND.flush) await file.discard(offset, length)
    if (command === COMMAND.flush || flags & COMMAND_FLAG.fua) await file.sync()
  }

  private refusalOf({ command, flags, offset, length }: Request): number {
    const { sizeBytes, readOnly } = this.device
    if (flags & ~(COMMAND_FLAG.fua | (FLAGS_BESIDE_FUA[command] ?? 0))) return ERROR.EINVAL
    const inRange = offset + length <= sizeBytes
    switch (command) {
      case COMMAND.flush:
        return ERROR.none
      case COMMAND.read:
        return inRange && length <= MAX_PAYLOAD_BYTES ? ERROR.none : ERROR.EINVAL
      case COMMAND.blockStatus:
        return inRange && length > 0 && this.terms.tellsHoles ? ERROR.none : ERROR.EINVAL
      case COMMAND.write:
        if (length > MAX_PAYLOAD_BYTES) return ERROR.EINVAL
        return readOnly ? ERROR.EPERM : inRange ? ERROR.none : ERROR.ENOSPC
      case COMMAND.writeZeroes:
        return readOnly ? ERROR.EPERM : inRange ? ERROR.none : ERROR.ENOSPC
      case COMMAND.trim:
        return readOnly ? ERROR.EPERM : inRange ? ERROR.none : ERROR.EINVAL
      default:
        return ERROR.EINVAL
    }
  }
}

async function writeZeros(file: FileHandle, offset: number, length: number): Promise<void> {
  for (let done = 0; done < length; done += ZEROS.length) {
    await file.write(ZEROS, 0, Math.min(ZEROS.length, length - done), offset + done)
  }
}
