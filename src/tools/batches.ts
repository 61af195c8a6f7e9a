import { MiB } from '../format/limits.js'
import type { RawChange } from './changes.js'

/** Small enough not to hold up the owner's own writes. */
const BATCH_CHANGES = 1000
const BATCH_BYTES = 1 * MiB

/** Gathers changes, and commits them many at a time. */
export class Batches {
  private changes: RawChange[] = []
  private bytes = 0

  constructor(private readonly commit: (changes: RawChange[]) => Promise<unknown>) {}

  /** Changes that are added together are committed together. */
  async add(...changes: RawChange[]): Promise<void> {
    const bytes = changes.reduce(
      (sum, { table, key, value }) => sum + table.length + key.length + (value?.length ?? 0),
      0,
    )
    if (this.bytes + bytes > BATCH_BYTES || this.changes.length >= BATCH_CHANGES) await this.flush()
    this.changes.push(...changes)
    this.bytes += bytes
  }

  async flush(): Promise<void> {
    const { changes } = this
    this.changes = []
    this.bytes = 0
    if (changes.length > 0) await this.commit(changes)
  }
}
