import { join } from 'node:path'
import { hasCode, ioError } from '../errors.js'
import { BLOCK_BYTES, roundUp } from '../format/limits.js'
import { DamageError, type SegmentSource } from '../format/segment-reader.js'
import type { Geometry } from '../format/store-state.js'
import { type ArchivedObject, decodeStubObject, expandStub } from '../format/stub.js'
import type { UsageRow } from '../format/usage.js'
import { type Disk, readBytes, writeFully } from '../io/disk.js'

export const STUBS_DIRECTORY = 'archived-segments'
const STUB_NAME = /^stub-(\d+)$/
const ADVICE = 'The segment is archived: "segstore archive verify DIR --mend" fetches its summaries again.'

type Place = Pick<UsageRow, 'shard' | 'id'>

/**
 * The summaries of archived segments, one small file each, so that opening needs no network.
 *
 * - A stub is durable before any checkpoint calls its segment archived.
 * - It is removed only after both checkpoints have stopped doing so. That is to it what the stamp is to a slot.
 */
export class Stubs {
  /** What those that have been read or written take on the disk. */
  diskBytes = 0
  readonly path: string
  private readonly known = new Map<number, { object: ArchivedObject | undefined; diskBytes: number }>()

  constructor(
    private readonly disk: Disk,
    private readonly directory: string,
    private readonly geometry: Geometry,
  ) {
    this.path = join(directory, STUBS_DIRECTORY)
  }

  /** Values read as zeros. A missing stub reads as damage. */
  source({ shard, id }: Place): SegmentSource {
    const { salt, segmentBytes } = this.geometry
    const segment = expandStub(this.read(id), segmentBytes)
    return {
      shard,
      id,
      salt,
      segmentBytes,
      advice: ADVICE,
      read: (length, offset) => segment.subarray(offset, offset + length),
    }
  }

  objectOf({ shard, id }: Place): ArchivedObject {
    if (!this.known.get(id)?.object) this.read(id)
    const object = this.known.get(id)?.object
    if (!object)
      throw new DamageError(`The file ${JSON.stringify(this.pathOf(id))}`, { shard, segment: id, offset: 0 }, ADVICE)
    return object
  }

  /** The segments that have a stub. */
  ids(): number[] {
    try {
      return this.disk.list(this.path).flatMap((name) => STUB_NAME.exec(name)?.slice(1).map(Number) ?? [])
    } catch (error) {
      if (hasCode(error, 'ENOENT')) return []
      throw error
    }
  }

  async makeDirectory(): Promise<void> {
    this.disk.makeDirectory(this.path)
    await this.disk.syncDirectory(this.directory)
  }

  /** Durable once `syncDirectory` has followed. */
  async write(id: number, stub: Buffer): Promise<void> {
    const file = this.disk.open(this.pathOf(id), 'create')
    try {
      file.truncate(0)
      writeFully(file, stub, stub.length, 0)
      await file.sync()
    } finally {
      file.close()
    }
    this.note(id, stub)
  }

  syncDirectory(): Promise<void> {
    return this.disk.syncDirectory(this.path)
  }

  async remove(ids: readonly number[]): Promise<void> {
    for (const id of ids) {
      try {
        this.disk.remove(this.pathOf(id))
      } catch (error) {
        if (!hasCode(error, 'ENOENT')) throw error
      }
    }
    if (ids.length > 0) await this.syncDirectory()
    for (const id of ids) this.forget(id)
  }

  forget(id: number): void {
    this.diskBytes -= this.known.get(id)?.diskBytes ?? 0
    this.known.delete(id)
  }

  private read(id: number): Buffer {
    try {
      const file = this.disk.open(this.pathOf(id), 'read')
      try {
        return this.note(id, readBytes(file, file.sizeBytes(), 0))
      } finally {
        file.close()
      }
    } catch (error) {
      if (hasCode(error, 'ENOENT')) return Buffer.alloc(0)
      throw ioError(error, `read ${JSON.stringify(this.pathOf(id))}`)
    }
  }

  private note(id: number, stub: Buffer): Buffer {
    const diskBytes = roundUp(stub.length, BLOCK_BYTES)
    this.forget(id)
    this.known.set(id, { object: decodeStubObject(stub, this.geometry.salt, id), diskBytes })
    this.diskBytes += diskBytes
    return stub
  }

  private pathOf(id: number): string {
    return join(this.path, `stub-${id}`)
  }
}
