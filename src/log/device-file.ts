import { MiB, SECTOR_BYTES } from '../format/limits.js'
import { type DiskFile, isZeros, readBytes, writeZeros } from '../io/disk.js'
import { LabelledFile, readLabel } from './labelled-file.js'

/** File systems and partition tables put their signatures in here, so no user's value may lie where it could pass for one. */
export const DEVICE_START_BYTES = 1 * MiB
const MOST_AHEAD_BYTES = 32 * MiB

/**
 * A block device that behaves as a shard's file does. The label holds its size, and the device itself never changes that.
 *
 * The size covers only bytes that this shard has written or durably zeroed, so nothing that the device held before is
 * ever read as part of it. Zeros are written ahead of need, and the log's syncs make them durable.
 */
export class DeviceFile extends LabelledFile {
  /** For slots. */
  readonly capacityBytes: number
  private zeroedBytes: number
  private clearedBytes: number
  /**
   * The kernel reports a failed sync only once. If a sync of zeros got that report, it is kept here for the log's next
   * sync.
   */
  private failure: Error | undefined

  constructor(
    raw: DiskFile,
    private readonly isOwner: boolean,
  ) {
    super(raw, DEVICE_START_BYTES)
    this.capacityBytes = Math.max(0, deviceBytes(raw) - DEVICE_START_BYTES)
    this.zeroedBytes = this.clearedBytes = this.sizeBytes()
  }

  /** Whether a sync should begin, or else growing will soon have to wait for one. */
  get wantsSync(): boolean {
    return this.zeroedBytes - this.clearedBytes > this.clearedBytes - this.sizeBytes()
  }

  override sizeBytes(): number {
    const label = this.isOwner ? this.label : readLabel(this.raw)?.label
    return label?.sizeBytes ?? this.capacityBytes
  }

  /** Only forgets the end. */
  override truncate(sizeBytes: number): void {
    if (sizeBytes !== this.sizeBytes()) this.relabel({ sizeBytes })
  }

  /** Adds the bytes between two positions to the size. */
  extend(fromBytes: number, toBytes: number): void {
    if (toBytes > this.capacityBytes) throw Object.assign(new Error('the device is full'), { code: 'ENOSPC' })
    const start = Math.max(this.zeroedBytes, fromBytes)
    const aheadBytes = Math.min(this.capacityBytes, toBytes + Math.min(toBytes, MOST_AHEAD_BYTES))
    // The lead builds up a step at a time, so that no one call holds the event loop for all of it.
    const end = Math.min(aheadBytes, start + 2 * (toBytes - fromBytes))
    writeZeros(this, end - start, start)
    this.zeroedBytes = Math.max(start, end)
    if (toBytes > this.clearedBytes) this.syncNow()
    this.relabel({ sizeBytes: toBytes })
  }

  override map(): void {
    this.raw.map?.(DEVICE_START_BYTES + this.capacityBytes)
  }

  override async sync(): Promise<void> {
    const { zeroedBytes } = this
    await super.sync()
    if (this.failure) throw this.failure
    this.clearedBytes = Math.max(this.clearedBytes, zeroedBytes)
  }

  override syncNow(): void {
    try {
      if (!this.failure) super.syncNow()
    } catch (error) {
      this.failure = error as Error
    }
    if (this.failure) throw this.failure
    this.clearedBytes = this.zeroedBytes
  }
}

/** `stat` gives a device no size, and Node has no ioctl or lseek. So this looks for where reads end. */
export function deviceBytes(raw: DiskFile): number {
  const hasSectors = (count: number): boolean => readBytes(raw, 1, count * SECTOR_BYTES - 1).length === 1
  let step = 1
  while (hasSectors(step)) step *= 2
  let sectors = 0
  for (step /= 2; step >= 1; step /= 2) if (hasSectors(sectors + step)) sectors += step
  return sectors * SECTOR_BYTES
}

const RAID_MAGIC = '\xfc\x4e\x2b\xa9'
const downTo = (bytes: number, unitBytes: number): number => bytes - (bytes % unitBytes)

/** What a device holds, in words. Any byte at its start counts; at its end, only the signatures that belong there. */
export function contentsOf(raw: DiskFile): string | undefined {
  const end = deviceBytes(raw)
  const signatures: [what: string, magic: string, position: number][] = [
    ['an ext2, ext3 or ext4 file system', '\x53\xef', 1080],
    ['an XFS file system', 'XFSB', 0],
    ['a Btrfs file system', '_BHRfS_M', 65_600],
    ['an encrypted volume', 'LUKS\xba\xbe', 0],
    ['a partition table or a boot sector', '\x55\xaa', 510],
    ['a partition table', 'EFI PART', end - 512],
    ['a partition table', 'EFI PART', end - 4096],
    ['a part of a RAID array', RAID_MAGIC, downTo(end, 65_536) - 65_536],
    ['a part of a RAID array', RAID_MAGIC, downTo(end - 8192, 4096)],
  ]
  const found = signatures.find(
    ([, magic, position]) => position >= 0 && readBytes(raw, magic.length, position).toString('latin1') === magic,
  )
  return found?.[0] ?? (isZeros(readBytes(raw, DEVICE_START_BYTES, 0)) ? undefined : 'data')
}
