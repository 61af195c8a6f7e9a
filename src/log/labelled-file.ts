import { decodeLabel, encodeLabel, type Label, LABEL_COPIES, LABEL_COPY_BYTES, LABELS_BYTES } from '../format/places.js'
import { type DiskFile, readBytes, writeFully } from '../io/disk.js'

export interface LabelCopy {
  label: Label
  copy: number
}

/** An owner that writes a copy while we read it tears our read. */
const READ_ATTEMPTS = 3

/** The newest sound copy. */
export function readLabel(raw: DiskFile): LabelCopy | undefined {
  for (let attempt = 1; ; attempt++) {
    const bytes = readBytes(raw, LABELS_BYTES, 0)
    const sound = Array.from({ length: LABEL_COPIES }, (_, copy) => {
      const label = decodeLabel(bytes.subarray(copy * LABEL_COPY_BYTES, (copy + 1) * LABEL_COPY_BYTES))
      return label ? [{ label, copy }] : []
    }).flat()
    if (sound.length < LABEL_COPIES && attempt < READ_ATTEMPTS) continue
    return sound.sort((a, b) => b.label.sequence - a.label.sequence)[0]
  }
}

/**
 * The file of a shard outside the store's directory. Its slots start at position 0, and its label lies before that.
 *
 * A change of the label overwrites neither the newest copy that is durable nor the one that a running sync will make
 * so. That takes three copies, and then no power cut can take back a label that was synced.
 */
export class LabelledFile implements DiskFile {
  /** Undefined only for a tool that reads a damaged store. */
  protected newest: LabelCopy | undefined
  private durable: LabelCopy | undefined
  private syncing: LabelCopy | undefined

  constructor(
    protected readonly raw: DiskFile,
    protected readonly startBytes = LABELS_BYTES,
  ) {
    this.newest = readLabel(raw)
  }

  get label(): Label | undefined {
    return this.newest?.label
  }

  /** An owner calls this before it changes the label: the newest copy may be only in the page cache. */
  async confirmLabel(): Promise<void> {
    this.writeCopy(this.newest!)
    await this.sync()
  }

  /** Durable with the next sync. */
  relabel(changes: Partial<Label>): void {
    const { label, copy: last } = this.newest!
    const copy = [last, 0, 1, 2].find((each) => each !== this.durable?.copy && each !== this.syncing?.copy)!
    this.writeCopy({ label: { ...label, ...changes, sequence: label.sequence + 1 }, copy })
  }

  read(into: Uint8Array, start: number, length: number, position: number): number {
    return this.raw.read(into, start, length, this.startBytes + position)
  }

  write(from: Uint8Array, start: number, length: number, position: number): number {
    return this.raw.write(from, start, length, this.startBytes + position)
  }

  sizeBytes(): number {
    return Math.max(0, this.raw.sizeBytes() - this.startBytes)
  }

  truncate(sizeBytes: number): void {
    this.raw.truncate(this.startBytes + sizeBytes)
  }

  async sync(): Promise<void> {
    const covered = (this.syncing = this.newest)
    await this.raw.sync()
    this.syncing = undefined
    if (covered!.label.sequence >= (this.durable?.label.sequence ?? 0)) this.durable = covered
  }

  syncNow(): void {
    this.raw.syncNow()
    this.durable = this.newest
  }

  isLinked(): boolean {
    return this.raw.isLinked()
  }

  /** Also false once the file has been overwritten in place. */
  isAt(path: string): boolean {
    return this.raw.isAt(path) && readLabel(this.raw)?.label.sequence === this.label?.sequence
  }

  map(): void {
    this.raw.map?.()
  }

  close(): void {
    this.raw.close()
  }

  private writeCopy(next: LabelCopy): void {
    writeFully(this.raw, encodeLabel(next.label), LABEL_COPY_BYTES, next.copy * LABEL_COPY_BYTES)
    this.newest = next
  }
}
