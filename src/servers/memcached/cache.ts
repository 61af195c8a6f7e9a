import { hasCode } from '../../errors.js'
import type { Engine } from '../../store/engine.js'
import { UNCOMMITTED } from '../../store/read/reader.js'
import type { Flusher } from './flusher.js'
import { expiryOf, ItemWriter, readItem, type Item } from './items.js'
import { type Change, type Count, MAX_UINT64, type Outcome, parseUint64, type Storage } from './request.js'
import type { Counters } from './stats.js'

/** Twenty digits, and the spaces that the protocol allows after them. */
const MAX_NUMBER_BYTES = 64
/** `trim` would also take the byte 0xa0 for a space. */
const PADDING = /^[ \t-\r]+|[ \t-\r]+$/g

const STORED: Outcome = { status: 'stored', cas: 0 }
const NOT_FOUND: Outcome = { status: 'not found' }
const NOT_STORED: Outcome = { status: 'not stored' }
const EXISTS: Outcome = { status: 'exists' }
const TOO_LARGE: Outcome = { status: 'too large' }

/** What the commands mean. Each change is one atomic write, and resolves to its outcome once committed. */
export class Cache {
  constructor(
    private readonly engine: Engine,
    readonly flusher: Flusher,
    private readonly counters: Counters,
    readonly maxValueBytes: number,
  ) {}

  /** Sees the changes that have been answered. Gives a promise only if it must wait, as for the archive. */
  get(key: string, withCas: boolean): Item | undefined | Promise<Item | undefined> {
    try {
      return this.counted(readItem(this.engine, key, withCas))
    } catch (error) {
      if (!hasCode(error, 'SEGSTORE_ARCHIVED', 'SEGSTORE_BUSY')) throw error
      return this.engine.reading((reader) => readItem(reader, key, withCas)).then((item) => this.counted(item))
    }
  }

  async getAndTouch(key: string, exptime: number): Promise<Item | undefined> {
    const item = await this.edit(key, (writer) => writer.touch(exptime))
    this.counters[item ? 'touch_hits' : 'touch_misses']++
    return item
  }

  async change(change: Change): Promise<Outcome> {
    const { counters } = this
    switch (change.kind) {
      case 'store': {
        const { data } = change
        if (!data) {
          counters.store_too_large++
          await this.dropStale(change)
          return TOO_LARGE
        }
        try {
          return this.countedStore(change, await this.editWithCas(change.key, (item) => this.store(item, change, data)))
        } catch (error) {
          await this.dropStale(change)
          throw error
        }
      }
      case 'delete': {
        const outcome = await this.edit(change.key, (writer) => remove(writer, change.cas))
        counters[outcome.status === 'deleted' ? 'delete_hits' : 'delete_misses']++
        return outcome
      }
      case 'incr':
      case 'decr': {
        const outcome = await this.editWithCas(change.key, (writer) => count(writer, change))
        if (outcome.status === 'counted') counters[`${change.kind}_hits`]++
        if (outcome === NOT_FOUND) counters[`${change.kind}_misses`]++
        return outcome
      }
      case 'touch': {
        const item = await this.getAndTouch(change.key, change.exptime)
        return item ? { status: 'touched', cas: item.cas, flags: item.flags } : NOT_FOUND
      }
      case 'flush':
        counters.cmd_flush++
        await this.flusher.flush(change.exptime)
        return { status: 'flushed' }
    }
  }

  /** The client of a refused `set` meant to replace the item, so the old one is stale. */
  private async dropStale({ command, key }: Storage): Promise<void> {
    if (command === 'set') await this.edit(key, (writer) => writer.delete())
  }

  private edit<T>(key: string, edit: (writer: ItemWriter) => T): Promise<T> {
    const nowMs = this.engine.nowMs()
    return this.engine.write((writer) => edit(new ItemWriter(writer, key, nowMs)))
  }

  /** An item's cas value is known only after the commit. */
  private async editWithCas(key: string, edit: (writer: ItemWriter) => Outcome): Promise<Outcome> {
    let item: ItemWriter
    const outcome = await this.edit(key, (writer) => edit((item = writer)))
    return 'cas' in outcome ? { ...outcome, cas: item!.cas } : outcome
  }

  private store(writer: ItemWriter, { command, flags, exptime, cas }: Storage, data: Buffer): Outcome {
    if (command === 'append' || command === 'prepend') {
      const old = writer.read()
      if (!old) return NOT_STORED
      if (!hasCas(old, cas)) return EXISTS
      if (old.data.length + data.length > this.maxValueBytes) return TOO_LARGE
      const joined = Buffer.concat(command === 'append' ? [old.data, data] : [data, old.data])
      writer.write(old.flags, joined, old.expiresAtMs)
      return STORED
    }
    if (command === 'cas') {
      const old = writer.read()
      if (!old) return NOT_FOUND
      if (!hasCas(old, cas)) return EXISTS
    }
    if (command === 'add' ? writer.exists() : command === 'replace' && !writer.exists()) return NOT_STORED
    writer.write(flags, data, expiryOf(exptime, writer.nowMs))
    return STORED
  }

  private counted(item: Item | undefined): Item | undefined {
    if (item) this.counters.get_hits++
    else this.counters.get_misses++
    return item
  }

  private countedStore({ command }: Storage, outcome: Outcome): Outcome {
    const { counters } = this
    const isStored = outcome.status === 'stored'
    counters.cmd_set++
    if (isStored) counters.total_items++
    if (command === 'cas') counters[isStored ? 'cas_hits' : outcome === EXISTS ? 'cas_badval' : 'cas_misses']++
    return outcome
  }
}

const hasCas = (item: Item, cas: bigint | undefined): boolean =>
  cas === undefined || (item.cas !== UNCOMMITTED && BigInt(item.cas) === cas)

function remove(writer: ItemWriter, cas: bigint | undefined): Outcome {
  const item = cas === undefined ? undefined : writer.read()
  if (item && !hasCas(item, cas)) return EXISTS
  return writer.delete() ? { status: 'deleted' } : NOT_FOUND
}

/** Counting up wraps at 64 bits; counting down stops at zero. */
function count(writer: ItemWriter, { kind, amount, initial, cas }: Count): Outcome {
  const save = (value: bigint, flags: number, expiresAtMs: number): Outcome => {
    const text = String(value)
    writer.write(flags, Buffer.from(text), expiresAtMs)
    return { status: 'counted', text, cas: 0 }
  }
  const item = writer.read()
  if (!item) return initial ? save(initial.value, 0, expiryOf(initial.exptime, writer.nowMs)) : NOT_FOUND
  if (!hasCas(item, cas)) return EXISTS
  const old =
    item.data.length > MAX_NUMBER_BYTES ? undefined : parseUint64(item.data.toString('latin1').replace(PADDING, ''))
  if (old === undefined) return { status: 'not a number' }
  const value = kind === 'incr' ? (old + amount) & MAX_UINT64 : old > amount ? old - amount : 0n
  return save(value, item.flags, item.expiresAtMs)
}
