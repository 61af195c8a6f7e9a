import { join } from 'node:path'
import { isDiskFull, SegstoreError } from '../errors.js'
import {
  type Checkpoint,
  CHECKPOINT_FRAME_BYTES,
  claimedCheckpointBytes,
  decodeCheckpoint,
} from '../format/checkpoint.js'
import { bytesWithMark, decodeMark, type DurableMark, encodeMark, markOffset } from '../format/durable-mark.js'
import { MiB, SECTOR_BYTES } from '../format/limits.js'
import { type Disk, type DiskFile, isZeros, readBytes, withFile, writeFully, writeZeros } from '../io/disk.js'
import { CHECKPOINT_NAMES, notAStore, PLACES_NAME, surveyDirectory, unfinished } from './directory.js'

/** An owner that saves while we read can tear both of our reads. */
const READ_ATTEMPTS = 3

export interface CheckpointCopy {
  name: string
  bytes: Buffer
  /** Undefined if the copy is missing, torn or damaged. */
  checkpoint: Checkpoint | undefined
}

export function readCheckpointCopies(disk: Disk, directory: string): CheckpointCopy[] {
  let previous: CheckpointCopy | undefined
  return CHECKPOINT_NAMES.map((name) => {
    const { bytes, mark } = withFile(disk, join(directory, name), readCopy) ?? { bytes: Buffer.alloc(0) }
    // The copies differ only during a save, and decoding is much of the time that opening a large store takes.
    const checkpoint = previous?.bytes.equals(bytes) ? previous.checkpoint : decodeCheckpoint(bytes)
    return (previous = { name, bytes, checkpoint: checkpoint && { ...checkpoint, ...mark } })
  })
}

function readCopy(file: DiskFile): { bytes: Buffer; mark?: DurableMark | undefined } {
  const claimedBytes = claimedCheckpointBytes(readBytes(file, CHECKPOINT_FRAME_BYTES, 0))
  const bytes = readBytes(file, Math.min(bytesWithMark(claimedBytes), file.sizeBytes()), 0)
  return { bytes: bytes.subarray(0, claimedBytes), mark: decodeMark(bytes.subarray(markOffset(claimedBytes)), bytes) }
}

/** The frames of both copies, which change with every checkpoint and cost little to read. */
export function checkpointStamp(disk: Disk, directory: string): string {
  const frameOf = (file: DiskFile): string => readBytes(file, CHECKPOINT_FRAME_BYTES, 0).toString('hex')
  return CHECKPOINT_NAMES.map((name) => withFile(disk, join(directory, name), frameOf)).join()
}

export type SoundCopy = CheckpointCopy & { checkpoint: Checkpoint }

const newestFirst = ({ checkpoint: a }: SoundCopy, { checkpoint: b }: SoundCopy): number =>
  b.generation - a.generation || (b.durableCommit ?? -1) - (a.durableCommit ?? -1)

/** The newer sound copy. Undefined if the directory holds no data: it is empty, or a creation was cut short. */
export function findCheckpoint(disk: Disk, directory: string): SoundCopy | undefined {
  const contents = surveyDirectory(disk, directory)
  if (!contents) return undefined
  for (let attempt = 0; attempt < READ_ATTEMPTS; attempt++) {
    const sound = readCheckpointCopies(disk, directory).filter((copy): copy is SoundCopy => !!copy.checkpoint)
    if (sound.length > 0) return sound.sort(newestFirst)[0]
  }
  // Shards are made only after the first checkpoint is durable, so any byte in one is data.
  if (
    !contents.isUnfinished &&
    [...contents.shards, PLACES_NAME].some((name) => withFile(disk, join(directory, name), holdsData))
  ) {
    const problem = `Both checkpoints of ${JSON.stringify(directory)} are missing or damaged, but its shards hold data.`
    throw new SegstoreError('SEGSTORE_CORRUPT', `${problem} Salvage it with "segstore repair DIR --to NEW".`)
  }
  if (contents.foreign.length > 0) {
    const reason = `it holds other files, such as ${JSON.stringify(contents.foreign[0])}`
    throw notAStore(directory, reason, 'Give the store a new or empty directory.')
  }
  return undefined
}

/** The newest checkpoint of a store that must exist. */
export function readCheckpoint(disk: Disk, directory: string): Checkpoint {
  const found = findCheckpoint(disk, directory)
  if (found) return found.checkpoint
  const contents = surveyDirectory(disk, directory)
  if (contents?.isUnfinished) throw unfinished(directory)
  const reason = contents ? 'it holds no checkpoint' : 'it does not exist'
  throw notAStore(directory, reason, 'Check the path, or make a store there with "segstore init".')
}

/**
 * The owner's two copies. Every save writes both, one after the other, so one is always sound and neither is ever
 * more than one save behind. A durable mark goes only to the copy that is written first, so it never endangers the other.
 */
export class CheckpointFiles {
  private readonly files: DiskFile[] = []
  capacityBytes = 0
  private savedStamp: string | undefined
  /** What the first file holds, from the moment that a save has written it. */
  private newest: Buffer | undefined

  constructor(
    private readonly disk: Disk,
    private readonly directory: string,
    newestName?: string,
  ) {
    // The newest copy comes last, so that a save overwrites the other one first.
    const names = [...CHECKPOINT_NAMES].sort((a, b) => Number(a === newestName) - Number(b === newestName))
    try {
      for (const name of names) this.files.push(disk.open(join(directory, name), 'create'))
    } catch (error) {
      this.close()
      throw error
    }
  }

  /** Whether a copy in the directory is still the file that was opened, and one still has what was last saved. */
  get areOurs(): boolean {
    const { disk, directory, savedStamp } = this
    const paths = CHECKPOINT_NAMES.map((name) => join(directory, name))
    if (!this.files.some((file) => paths.some((path) => file.isAt(path)))) return false
    return savedStamp === undefined || checkpointStamp(disk, directory).includes(savedStamp)
  }

  /** Allocates room now, so that a save needs no free space later. */
  reserve(capacityBytes: number): void {
    if (capacityBytes <= this.capacityBytes) return
    try {
      for (const file of this.files) {
        const sizeBytes = file.sizeBytes()
        if (sizeBytes < capacityBytes) writeZeros(file, capacityBytes - sizeBytes, sizeBytes)
      }
    } finally {
      this.capacityBytes = Math.min(...this.files.map((file) => file.sizeBytes()))
    }
  }

  /** The newest copy may be only in the page cache. It must be on disk before the other is overwritten. */
  async confirm(newest: Buffer): Promise<void> {
    await writeDurably(this.files[1], newest)
    for (const file of this.files) fillHoles(file)
  }

  /** With `erasesRest`, zeros replace what longer checkpoints have left behind this one. */
  async save(encoded: Buffer, erasesRest = false): Promise<void> {
    this.newest = encoded
    const padded = (file: DiskFile): Buffer => Buffer.concat([encoded], Math.max(encoded.length, file.sizeBytes()))
    for (const file of this.files) await writeDurably(file, erasesRest ? padded(file) : encoded)
    this.savedStamp = encoded.toString('hex', 0, CHECKPOINT_FRAME_BYTES)
  }

  /** Gives the file, which the caller may sync. */
  writeMark(mark: DurableMark): DiskFile {
    const [newest, file] = [this.newest!, this.files[0]]
    const bytes = encodeMark(mark, newest)
    writeFully(file, bytes, bytes.length, markOffset(newest.length))
    return file
  }

  close(): void {
    for (const file of this.files.splice(0)) file.close()
  }
}

async function writeDurably(file: DiskFile, bytes: Buffer): Promise<void> {
  writeFully(file, bytes, bytes.length, 0)
  await file.sync()
}

/** A power cut can leave holes where a copy had just grown. It ends at the first for which the disk has no room. */
function fillHoles(file: DiskFile): void {
  const bytes = readBytes(file, file.sizeBytes(), 0)
  for (let position = 0, stepBytes = bytes.length; position < bytes.length;) {
    const part = bytes.subarray(position, position + stepBytes)
    try {
      writeFully(file, part, part.length, position)
      position += part.length
    } catch (error) {
      if (!isDiskFull(error)) throw error
      if (stepBytes <= SECTOR_BYTES) {
        const isSpare = position >= claimedCheckpointBytes(bytes)
        return isSpare && isZeros(part) ? file.truncate(position) : undefined
      }
      stepBytes = SECTOR_BYTES
    }
  }
}

function holdsData(file: DiskFile): boolean {
  for (let position = 0; position < file.sizeBytes(); position += MiB) {
    if (!isZeros(readBytes(file, MiB, position))) return true
  }
  return false
}
