// Joins an owner to its replica. Nothing of src/replica is loaded by a store that has none.
import { isDeepStrictEqual } from 'node:util'
import { invalid, type SegstoreError } from '../errors.js'
import { changedReplica, noReplica, type ReplicateOptions, type ReplicationStats } from '../format/replica-settings.js'
import type { Replication } from '../replica/replication.js'
import { History } from '../store/history/history.js'
import type { Keeper } from '../store/history/horizon.js'
import type { Owner } from '../store/owner.js'
import { connectLazily } from './archiving.js'

export class Replicating {
  private replication: Replication | undefined
  /** Why a copy of a store that replicates does not. */
  private dormancy: SegstoreError | undefined
  private keeper: Keeper | undefined
  private lastChange: Promise<unknown> = Promise.resolve()

  constructor(
    private readonly owner: Owner,
    private readonly connect = connectLazily,
  ) {}

  /** With no options, it does as is saved. Null ends replication, and leaves the replica as it is. */
  configure(given: ReplicateOptions | null | undefined): Promise<void> {
    const changing = this.lastChange.then(() => this.change(given))
    this.lastChange = changing.catch(() => {})
    return changing
  }

  /** Resolves once every commit so far is in the replica. */
  async flush(): Promise<void> {
    await this.lastChange
    if (!this.replication) throw this.dormancy ?? noReplica()
    await this.replication.flush()
  }

  /** Before history is ended on purpose, which would leave a gap in the replica. It does not wait out an outage. */
  async catchUp(): Promise<void> {
    const { replication } = this
    if (replication && !replication.stats().error) await replication.flush().catch(() => {})
  }

  /** Has the followers purge too. */
  async notePurge(): Promise<void> {
    const { replication } = this
    if (!replication) return
    replication.sender.notePurge()
    await this.owner.parts.checkpointer.save()
    replication.wake()
  }

  async makeRoom(): Promise<boolean> {
    return this.replication?.makeRoom() ?? false
  }

  /** Sends the rest. Resolves to the reason if it could not. */
  async finish(hasWritten: boolean): Promise<SegstoreError | undefined> {
    await this.lastChange
    return this.replication?.finish(hasWritten)
  }

  private async change(given: ReplicateOptions | null | undefined): Promise<void> {
    const { owner } = this
    const { log, parts } = owner
    const saved = log.settings.replicate
    const settings = given ? changedReplica(saved, given) : given === null ? undefined : saved
    const running = this.replication
    if (running && isDeepStrictEqual(settings, saved)) return running.checkIsWriter()
    if (running && settings && settings.url !== saved?.url)
      throw invalid(`The store is open, and replicates to ${saved?.url}. Close it everywhere to change that url.`)
    if (running && settings) {
      running.sender.settings = settings
      return parts.checkpointer.saveSettings({ ...log.settings, replicate: settings })
    }
    if (!settings) return this.end()
    // The cleaner must spare what is not sent from the first moment.
    this.keepAfter(log.settings.replicaTie?.stamp.commit ?? Infinity)
    const { dormancyOf, startReplication } = await import('../replica/start.js')
    this.dormancy = given ? undefined : dormancyOf(log)
    if (this.dormancy) return this.lieDormant(this.dormancy)
    const store = {
      parts,
      history: new History({ state: owner, owner }),
      connect: this.connect,
      keepAfter: (commit: number) => this.keepAfter(commit),
      refuseWrites: (error: SegstoreError) => owner.refuseWrites(error),
    }
    try {
      const replication = (this.replication = await startReplication(store, settings, given ?? undefined))
      owner.replication = replication
      replication.wake()
    } catch (error) {
      if (!saved) await this.end()
      throw error
    }
  }

  private lieDormant(reason: SegstoreError): void {
    const { message } = reason
    this.owner.log.activity.warn(message, reason)
    this.keepAfter(Infinity)
    this.owner.replication = { stats: (): ReplicationStats => ({ lagMs: 0, pendingBytes: 0, error: message }) }
  }

  private async end(): Promise<void> {
    const { owner } = this
    await this.replication?.finish(false)
    this.replication = this.dormancy = owner.replication = undefined
    owner.refuseWrites(undefined)
    this.keepAfter(Infinity)
    const { replicate, ...settings } = owner.log.settings
    if (replicate) await owner.parts.checkpointer.saveSettings(settings)
  }

  private keepAfter(commit: number): void {
    if (commit < Infinity) return void (this.keeper ??= this.owner.parts.horizon.keeper()).keepAfter(commit)
    this.keeper?.close()
    this.keeper = undefined
  }
}
