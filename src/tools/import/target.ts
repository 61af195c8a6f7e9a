import type { OwnerStatus, RawChange } from '../../control/protocol.js'
import { type Volume, volumeOf } from '../../files/volume.js'
import { type ReachedStore, reachStore } from '../../session/client/reach.js'
import { SharedSession, shareStore } from '../../session/client/shared-session.js'
import { sideEffects } from '../side-effects.js'

/** The store that an import writes. It is not reached, or made, until there is something for it. */
export class Target {
  private reached: ReachedStore | undefined
  private before: OwnerStatus | undefined

  constructor(
    private readonly directory: string,
    private readonly force = false,
  ) {}

  async write(changes: RawChange[]): Promise<boolean[]> {
    this.reached ??= await reachStore(this.directory, { createIfMissing: true })
    this.before ??= await this.reached.status()
    return this.reached.write(changes, false, this.force)
  }

  async sideEffects(addedKeys: number): Promise<string[]> {
    return this.before && this.reached ? sideEffects(this.before, await this.reached.status(), addedKeys) : []
  }

  /** Only files need to read the store, which beside an owner takes time and memory. */
  async volume(): Promise<Volume> {
    if (this.reached instanceof SharedSession) return volumeOf(this.reached.engine)
    await this.close()
    const session = (this.reached = await shareStore(this.directory, { createIfMissing: true }))
    return volumeOf(session.engine)
  }

  /** Makes what was written durable. */
  async close(): Promise<void> {
    const { reached } = this
    this.reached = undefined
    try {
      await reached?.sync()
    } finally {
      await reached?.close()
    }
  }
}
