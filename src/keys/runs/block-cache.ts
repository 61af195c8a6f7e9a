import { Block } from '../../format/run-block.js'
import type { RunFile } from './run-file.js'

/** The block's fields, and the objects around its bytes. */
const OVERHEAD_BYTES = 600
/** Once the cache is full, one miss in this many takes a block's place. Blocks that are much in use still get in. */
const MISSES_PER_REPLACEMENT = 16

/** Blocks of runs, the oldest first to go. */
export class BlockCache {
  bytes = 0
  capacityBytes = 0
  private readonly places = new Map<Block, { file: RunFile; number: number }>()
  private misses = 0

  /** A block that is not kept is read into `scratch`. */
  get(file: RunFile, number: number, scratch: Block): Block {
    const cached = file.cachedBlocks[number]
    if (cached) return cached
    const isFull = this.bytes >= this.capacityBytes
    if (isFull && (this.capacityBytes <= 0 || ++this.misses % MISSES_PER_REPLACEMENT !== 0)) {
      return file.readBlock(number, scratch)
    }
    const block = file.readBlock(number, new Block())
    if (isFull) this.shrink()
    // An array with a gap of thousands would be kept as a dictionary.
    while (file.cachedBlocks.length < number) file.cachedBlocks.push(undefined)
    file.cachedBlocks[number] = block
    this.places.set(block, { file, number })
    this.bytes += block.bytes.length + OVERHEAD_BYTES
    return block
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

  private drop(block: Block): void {
    const { file, number } = this.places.get(block)!
    file.cachedBlocks[number] = undefined
    this.places.delete(block)
    this.bytes -= block.bytes.length + OVERHEAD_BYTES
  }
}
