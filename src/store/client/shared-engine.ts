import { closedError } from '../../errors.js'
import type { SegmentInfo } from '../../format/usage.js'
import type { Disk } from '../../io/disk.js'
import type { Span } from '../../keys/span.js'
import type { Log } from '../../log/log.js'
import { EngineView } from '../base-engine.js'
import { Pin } from '../cleaning/pin.js'
import type { Engine, RangeEstimate, StoreStats, TableSize, View, WriteOptions, Writer } from '../engine.js'
import type { Sweep } from '../keyspace/housekeeper.js'
import type { OwnerEngine } from '../owner-engine.js'
import { type Bytes, ForwardingReader, type Location, type Reader, type TableName } from '../read/reader.js'
import type { Batch } from '../write/batch.js'
import type { Conditions } from '../write/conditions.js'
import { OverlayReader } from '../write/overlay.js'
import type { Call } from '../write/waiting-calls.js'
import { ClientQueue, type Upstream } from './client-queue.js'
import type { Replica } from './replica.js'

/** What the engine of a client asks of the owner, besides commits. */
export interface Owner extends Upstream {
  claim(conditions: Conditions, lengthMs: number): Promise<() => void>
  /** Makes every process's commits durable. */
  syncAll(): Promise<void>
}

interface ClientSide {
  readonly replica: Replica
  readonly queue: ClientQueue
}

/**
 * A store that several processes write. This one is its owner or a client, and may turn from one into the other
 * without its callers noticing.
 *
 * - It has one queue at a time. A client's waiting calls move to the owner's queue, and an owner's is emptied first.
 * - A view stays with the replica that it was taken from, which lives on for as long as it has any.
 */
export class SharedEngine extends ForwardingReader implements Engine {
  readonly readOnly = false
  private owner: OwnerEngine | undefined
  private client: ClientSide | undefined
  private readonly retired = new Set<Replica>()
  private isClosing = false

  constructor(
    private readonly disk: Disk,
    private readonly upstream: Owner,
  ) {
    super()
  }

  get isClient(): boolean {
    return this.client !== undefined
  }

  get isShared(): boolean {
    return this.owner?.isShared ?? true
  }

  get evicts(): boolean {
    return this.log.settings.evicts !== undefined
  }

  get log(): Log {
    return (this.owner ?? this.client!.replica.follower).log
  }

  get replica(): Replica | undefined {
    return this.client?.replica
  }

  /** An owner must have fallen idle. */
  becomeClient(replica: Replica): void {
    this.owner = undefined
    this.client = { replica, queue: new ClientQueue(replica, this.upstream) }
  }

  /** No proposal may be under way. */
  becomeOwner(owner: OwnerEngine): void {
    const { client } = this
    this.owner = owner
    this.client = undefined
    client?.queue.handOver(owner)
    if (client) void this.retire(client.replica, owner)
  }

  newBatch(): Batch {
    return (this.owner ?? this.client!.queue).newBatch()
  }

  submit(batch: Batch, sync = false): Promise<void> {
    return this.isClosing ? Promise.reject(closedError()) : (this.owner ?? this.client!.queue).submit(batch, sync)
  }

  write<T>(prepare: (writer: Writer) => T, options: boolean | WriteOptions = false): Promise<T> {
    if (this.isClosing) return Promise.reject(closedError())
    if (this.owner) return this.owner.write(prepare, options)
    const given: WriteOptions = typeof options === 'boolean' ? { sync: options } : options
    return this.client!.queue.write(prepare, given.sync ?? false, given.footprint, (call) => {
      call.heldBytes = given.heldBytes ?? 0
      call.isBlind = given.isBlind ?? false
    })
  }

  reading<T>(reads: (reader: Reader) => T, table?: TableName, key?: Bytes): Promise<T> {
    if (this.isClosing) return Promise.reject(closedError())
    if (this.owner) return this.owner.reading(reads, table, key)
    const { queue, replica } = this.client!
    const mayBeChanged = !queue.isEmpty && (table === undefined || queue.mayChange(table, key!))
    if (!mayBeChanged && !replica.catchUpSoon()) return readFrom(replica, reads)
    return queue.inTurn(() => {
      if (this.owner) return this.owner.reading(reads, table, key)
      replica.catchUpNow()
      return readFrom(replica, reads)
    })
  }

  override read(location: Location): Buffer {
    return this.owner && !this.isClosing ? this.owner.read(location) : super.read(location)
  }

  stateNow(): Reader {
    return this.source()
  }

  claim(conditions: Conditions, lengthMs: number): Promise<() => void> {
    return (this.owner ?? this.upstream).claim(conditions, lengthMs)
  }

  view(): View {
    if (this.isClosing) throw closedError()
    if (this.owner) return this.owner.view()
    const { queue, replica } = this.client!
    return queue.isEmpty && !replica.catchUpSoon() ? replica.view() : this.viewInTurn(this.client!)
  }

  async pinnedView(): Promise<View> {
    const view = this.view()
    await view.reading(() => {})
    return view
  }

  async estimate(table: TableName, span: Span): Promise<RangeEstimate> {
    if (!this.owner) await this.reading(() => {})
    return (this.owner ?? this.client!.replica.follower).estimate(table, span)
  }

  async sync(): Promise<void> {
    if (this.isClosing) throw closedError()
    await (this.owner
      ? this.owner.sync()
      : this.client!.queue.inTurn(() => this.owner?.sync() ?? this.upstream.syncAll()))
  }

  async swept(what?: Sweep): Promise<void> {
    if (this.isClosing) return
    if (!this.owner) await this.reading(() => {})
    await (this.owner ?? this.client!.replica.follower).swept(what)
  }

  /** Reads never need it, but it brings a client the owner's settings and counts. */
  async refresh(): Promise<void> {
    await (this.owner ?? this.client!.replica.follower).refresh()
  }

  nowMs(): number {
    return this.disk.nowMs()
  }

  stats(): StoreStats {
    return this.counted().stats()
  }

  tableSizes(): TableSize[] {
    return this.counted().tableSizes()
  }

  segments(): SegmentInfo[] {
    return this.counted().segments()
  }

  /** For the end of the process. A client can only send the writes that are first, and hears no answer. */
  flush(): void {
    this.client?.queue.flush(true)
  }

  /** Refuses new calls. Resolves once those of a client are done; an owner's engine sees to its own as it closes. */
  async stop(): Promise<void> {
    this.isClosing = true
    await this.client?.queue.inTurn(
      () => {},
      (call) => (call.isBlind = true),
    )
  }

  async close(): Promise<void> {
    await Promise.all([this.replica, ...this.retired].map(async (replica) => replica?.close()))
    this.client?.queue.release()
  }

  protected source(table?: TableName, key?: Bytes): Reader {
    if (this.isClosing) throw closedError()
    return this.owner ?? this.client!.queue.stateNow(table, key)
  }

  private counted(): Pick<Engine, 'stats' | 'tableSizes' | 'segments'> {
    if (this.isClosing) throw closedError()
    this.client?.replica.follower.refreshNow()
    return this.owner ?? this.client!.replica.follower
  }

  /** A synchronous read cannot wait for the view's turn, and fixes it there and then, with the earlier writes laid over. */
  private viewInTurn({ queue, replica }: ClientSide): View {
    let view: View | undefined
    let reader: Reader | undefined
    let isOpen = true
    let waiting: Call | undefined
    const fixInTurn = (): void => void (isOpen && (reader ??= view = (this.owner ?? replica).view()))
    const fixNow = (table?: TableName, key?: Bytes): Reader => {
      view = replica.view()
      try {
        return new OverlayReader(queue.overlayBefore(waiting!, table, key), view, () => this.nowMs())
      } catch (error) {
        view.close()
        view = undefined
        throw error
      }
    }
    const ready = queue.inTurn(fixInTurn, (call) => ((waiting = call).isView = true))
    // A failure belongs to the first read, which may never come.
    ready.catch(() => {})
    const read = <T>(reads: (reader: Reader) => T): Promise<T> => (view ?? this).reading(reads)
    return new EngineView({
      reader: (table, key) => (reader ??= waiting!.run ? fixNow(table, key) : (view = this.view())),
      reading: (reads) => (view ? read(reads) : ready.then(() => read(reads))),
      close: () => {
        isOpen = false
        view?.close()
      },
    })
  }

  private async retire(replica: Replica, owner: OwnerEngine): Promise<void> {
    const { needs } = replica
    const pin = needs && Object.assign(new Pin(owner.log, needs.commit, true), { belowId: needs.belowId })
    const unpin = pin && owner.calls.pin(pin)
    this.retired.add(replica)
    await replica.retire()
    unpin?.()
    await replica.close()
    this.retired.delete(replica)
  }
}

/** Reads that wait for the archive must not be overtaken by later writes. */
function readFrom<T>(replica: Replica, reads: (reader: Reader) => T): Promise<T> {
  if (replica.follower.log.archived.size === 0) return replica.follower.reading(reads)
  const view = replica.view()
  return view.reading(reads).finally(() => view.close())
}
