import type { OwnerStatus } from '../../control/protocol.js'
import { type Volume, volumeOf } from '../../files/volume.js'
import { realDisk } from '../../io/real-disk.js'
import { findCheckpoint } from '../../log/checkpoint-files.js'
import { type SharedSession, shareStore } from '../../session/client/shared-session.js'
import { DEFAULT_TABLE, type Engine, type TableName } from '../../store/engine.js'
import { type RawChange, writeChanges } from '../changes.js'
import { sideEffects } from '../side-effects.js'
import { formOf, type TableForm } from '../table-form.js'

/** The store that an import writes. It is not reached, or made, until there is something for it. */
export class Target {
  private reached: SharedSession | undefined
  private before: OwnerStatus | undefined

  constructor(
    private readonly directory: string,
    private readonly force = false,
  ) {}

  async write(changes: RawChange[]): Promise<boolean[]> {
    const store = await this.reach()
    this.before ??= await store.status()
    return writeChanges(store.engine, changes, { force: this.force })
  }

  async sideEffects(addedKeys: number): Promise<string[]> {
    return this.before && this.reached ? sideEffects(this.before, await this.reached.status(), addedKeys) : []
  }

  async engine(): Promise<Engine> {
    return (await this.reach()).engine
  }

  /** It makes no store. */
  async formOf(table: TableName): Promise<TableForm> {
    if (table === DEFAULT_TABLE || !findCheckpoint(realDisk, this.directory)) return {}
    return formOf(await this.engine(), table)
  }

  async volume(): Promise<Volume> {
    return volumeOf((await this.reach()).engine)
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

  private async reach(): Promise<SharedSession> {
    return (this.reached ??= await shareStore(this.directory, { createIfMissing: true }))
  }
}
