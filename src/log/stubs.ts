import { join } from 'node:path'
import { hasCode } from '../errors.js'
import { BLOCK_BYTES, roundUp } from '../format/limits.js'
import { DamageError, type SegmentSource } from '../format/segment-reader.js'
import type { Geometry } from '../format/store-state.js'
import { type ArchivedObject, decodeStubObject, expandStub } from '../format/stub.js'
import type { UsageRow } from '../format/usage.js'
import { type Disk, type DiskFile, readBytes, withFile, writeFully } from '../io/disk.js'

export const STUBS_DIRECTORY = 'archived-segments'
const STUB_NAME = /^stub-(\d+)$/
const ADVICE = 'The segment is archived: "segstore archive verify DIR --mend" fetches its summaries again.'

type Place = Pick<UsageRow, 'shard' | 'id'>

/**
 * The summaries of archived segments, one small file each, so that opening needs no network.
 *
 * - A stub is durable before any checkpoint calls its segment archived.
 * - It is removed only after both checkpoints have stopped doing so. Its removal marks an archived segment as freed, as
 *   a stamp in the header does for a slot.
 */
export class Stubs {
  readonly path: string
  /** What those that are known take on the disk. */
  private diskBytes = 0
  private readonly known = new Map<number, { object: ArchivedObject | undefined; diskBytes: number }>()

  constructor(
    private readonly disk: Disk,
    private readonly directory: string,
    private readonly geometry: Geometry,
  ) {
    this.path = join(directory, STUBS_DIRECTORY)
  }

  /** Opening reads no stub, so the first call has to measure them. */
  diskBytesOf(archived: ReadonlySet<Place>): number {
    if (this.known.size < archived.size) for (const { id } of archived) if (!this.known.has(id)) this.measure(id)
    return this.diskBytes
  }

  /** Users' values read as zeros. A missing stub reads as damage. */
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
    this.note(id, stub.length, decodeStubObject(stub, this.geometry.salt, id))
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
    const stub = this.withStub(id, (file) => readBytes(file, file.sizeBytes(), 0))
    if (stub) this.note(id, stub.length, decodeStubObject(stub, this.geometry.salt, id))
    return stub ?? Buffer.alloc(0)
  }

  private measure(id: number): void {
    this.note(id, this.withStub(id, (file) => file.sizeBytes()) ?? 0, undefined)
  }

  private withStub<T>(id: number, use: (file: DiskFile) => T): T | undefined {
    return withFile(this.disk, this.pathOf(id), use)
  }

  private note(id: number, sizeBytes: number, object: ArchivedObject | undefined): void {
    const diskBytes = roundUp(sizeBytes, BLOCK_BYTES)
    this.forget(id)
    this.known.set(id, { object, diskBytes })
    this.diskBytes += diskBytes
  }

  private pathOf(id: number): string {
    return join(this.path, `stub-${id}`)
  }
}
