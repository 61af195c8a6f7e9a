import { applyRawChanges } from '../../api/raw-writes.js'
import type { OwnerStatus, RawChange } from '../../control/protocol.js'
import { hasCode, SegstoreError } from '../../errors.js'
import { type Volume, volumeOf } from '../../files/volume.js'
import { type ReachedStore, reachStore } from '../../session/client/reach.js'
import { openSession } from '../../session/open-session.js'
import type { Session } from '../../store/session.js'
import { sideEffects } from '../side-effects.js'

/** The store that an import writes. It is not reached, or made, until there is something for it. */
export class Target {
  private reached: ReachedStore | undefined
  private owned: Session | undefined
  private before: OwnerStatus | undefined

  constructor(
    private readonly directory: string,
    private readonly force = false,
  ) {}

  async write(changes: RawChange[]): Promise<boolean[]> {
    if (this.owned) return applyRawChanges(this.owned.engine, changes, false, this.force)
    this.reached ??= await reachStore(this.directory, { createIfMissing: true })
    this.before ??= await this.reached.status()
    return this.reached.write(changes, false, this.force)
  }

  async sideEffects(addedKeys: number): Promise<string[]> {
    return this.before && this.reached ? sideEffects(this.before, await this.reached.status(), addedKeys) : []
  }

  /** Only a store's owner can change its files. */
  async volume(): Promise<Volume> {
    if (!this.owned) await this.close()
    this.owned ??= await openSession(this.directory, {}, { role: 'tool' }).catch((cause: unknown) => {
      if (!hasCode(cause, 'SEGSTORE_LOCKED')) throw cause
      const message = 'This export holds files, which cannot be added while another process has the store open.'
      throw new SegstoreError('SEGSTORE_LOCKED', `${message} Close it there first.`, { cause })
    })
    return volumeOf(this.owned.engine)
  }

  /** Makes what was written durable. */
  async close(): Promise<void> {
    const { reached, owned } = this
    this.reached = this.owned = undefined
    try {
      await reached?.sync()
    } finally {
      await (reached ?? owned)?.close()
    }
  }
}
