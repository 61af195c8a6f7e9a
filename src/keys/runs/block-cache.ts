import type { Block } from '../../format/run-block.js'
import type { RunFile } from './run-file.js'

/** The objects around a block's bytes. */
const OVERHEAD_BYTES = 300
/** Once the cache is full, one miss in this many takes a block's place. Blocks that are much in use still get in. */
const MISSES_PER_REPLACEMENT = 16

/**
 * Blocks of runs, the oldest first to go. Only their verified bytes are kept: parsing a header again costs less than
 * fetching its parsed fields from memory.
 */
export class BlockCache {
  bytes = 0
  capacityBytes = 0
  private readonly places = new Map<Buffer, { file: RunFile; number: number }>()
  private misses = 0

  get(file: RunFile, number: number, into: Block): Block {
    const cached = file.cachedBlocks[number]
    if (cached) return into.parse(cached)
    const isFull = this.bytes >= this.capacityBytes
    if (isFull && (this.capacityBytes <= 0 || ++this.misses % MISSES_PER_REPLACEMENT !== 0)) {
      return file.readBlock(number, into)
    }
    const block = file.readBlockBytes(number)
    if (isFull) this.shrink()
    // An array with a gap of thousands would be kept as a dictionary.
    while (file.cachedBlocks.length < number) file.cachedBlocks.push(undefined)
    file.cachedBlocks[number] = block
    this.places.set(block, { file, number })
    this.bytes += block.length + OVERHEAD_BYTES
    return into.parse(block)
  }

  shrink(): void {
    for (const block of this.places.keys()) {
      if (this.bytes < this.capacityBytes) return
      this.drop(block)
    }
  }

  forget(file: RunFile): void {
    for (const block of file.cachedBlocks) if (block) this.drop(block)
  }

  private drop(block: Buffer): void {
    const { file, number } = this.places.get(block)!
    file.cachedBlocks[number] = undefined
    this.places.delete(block)
    this.bytes -= block.length + OVERHEAD_BYTES
  }
}
