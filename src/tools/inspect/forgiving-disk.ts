import { devNull } from 'node:os'
import { hasCode } from '../../errors.js'
import { BLOCK_BYTES } from '../../format/limits.js'
import type { Disk, DiskFile } from '../../io/disk.js'
import { realDisk } from '../../io/real-disk.js'

/** For reading a damaged store: a missing file is empty, and a bad block is zeros, which no checksum accepts. */
export function forgiving(disk: Disk): Disk {
  const open = (path: string): DiskFile => {
    try {
      return disk.open(path, 'read')
    } catch (error) {
      if (hasCode(error, 'ENOENT')) return realDisk.open(devNull, 'read')
      throw error
    }
  }
  return { ...disk, open: (path) => readingPastBadBlocks(open(path)) }
}

export const forgivingDisk = forgiving(realDisk)

function readingPastBadBlocks(file: DiskFile): DiskFile {
  const strictRead = file.read.bind(file)
  file.read = (into, start, length, position) => {
    try {
      return strictRead(into, start, length, position)
    } catch (error) {
      if (!hasCode(error, 'EIO')) throw error
    }
    const end = Math.max(position, Math.min(position + length, file.sizeBytes()))
    const isOneBlock = (position % BLOCK_BYTES) + length <= BLOCK_BYTES
    into.fill(0, start, start + end - position)
    for (let at = position, next; !isOneBlock && at < end; at = next) {
      next = Math.min(end, at - (at % BLOCK_BYTES) + BLOCK_BYTES)
      file.read(into, start + at - position, next - at, at)
    }
    return end - position
  }
  return file
}
