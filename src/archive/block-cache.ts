import { KiB } from '../format/limits.js'

export const BLOCK_BYTES = 64 * KiB

/** Blocks of archived segments, unverified. The one used longest ago goes first. */
export class BlockCache {
  private readonly blocks = new Map<string, Buffer>()

  constructor(private readonly capacityBytes: number) {}

  get(key: string): Buffer | undefined {
    const block = this.blocks.get(key)
    if (block) this.set(key, block)
    return block
  }

  set(key: string, block: Buffer): void {
    this.blocks.delete(key)
    this.blocks.set(key, block)
    if (this.blocks.size * BLOCK_BYTES > this.capacityBytes) this.blocks.delete(this.blocks.keys().next().value!)
  }

  clear(): void {
    this.blocks.clear()
  }
}
