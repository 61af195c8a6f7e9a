import { hasCode } from '../../errors.js'
import type { Engine } from '../../store/engine.js'
import type { Flusher } from './flusher.js'
import { expiryOf, ItemWriter, readItem, type Item } from './items.js'
import { MAX_UINT64, parseUint64, type Change, type Storage } from './request.js'
import type { Counters } from './stats.js'

export const TOO_LARGE = 'SERVER_ERROR object too large for cache'
const NOT_A_NUMBER = 'CLIENT_ERROR cannot increment or decrement non-numeric value'
/** Twenty digits, and the spaces that the protocol allows after them. */
const MAX_NUMBER_BYTES = 64

/** What the commands mean. Each change is one atomic write, and resolves to its reply line once committed. */
export class Cache {
  constructor(
    private readonly engine: Engine,
    readonly flusher: Flusher,
    private readonly counters: Counters,
    readonly maxValueBytes: number,
  ) {}

  /** Sees the changes that have been answered. Gives a promise only if the item is in the archive. */
  get(key: string, withCas: boolean): Item | undefined | Promise<Item | undefined> {
    try {
      return this.counted(readItem(this.engine, key, withCas))
    } catch (error) {
      if (!hasCode(error, 'SEGSTORE_ARCHIVED')) throw error
      return this.engine.reading(() => readItem(this.engine, key, withCas)).then((item) => this.counted(item))
    }
  }

  async getAndTouch(key: string, exptime: number): Promise<Item | undefined> {
    const item = await this.edit(key, (writer) => writer.touch(exptime))
    this.counters[item ? 'touch_hits' : 'touch_misses']++
    return item
  }

  async change(change: Change): Promise<string> {
    const { counters } = this
    switch (change.kind) {
      case 'store':
        try {
          return this.countedStore(change, await this.edit(change.key, (item, now) => this.store(item, change, now)))
        } catch (error) {
          if (hasCode(error, 'SEGSTORE_FULL')) await this.dropStale(change)
          throw error
        }
      case 'too large':
        counters.store_too_large++
        await this.dropStale(change)
        return TOO_LARGE
      case 'delete': {
        const found = await this.edit(change.key, (writer) => writer.delete())
        counters[found ? 'delete_hits' : 'delete_misses']++
        return found ? 'DELETED' : 'NOT_FOUND'
      }
      case 'incr':
      case 'decr': {
        const step = change.kind === 'incr' ? change.amount : -change.amount
        const reply = await this.edit(change.key, (writer) => add(writer, step))
        if (reply !== NOT_A_NUMBER) counters[`${change.kind}_${reply === 'NOT_FOUND' ? 'misses' : 'hits'}`]++
        return reply
      }
      case 'touch':
        return (await this.getAndTouch(change.key, change.exptime)) ? 'TOUCHED' : 'NOT_FOUND'
      case 'flush':
        counters.cmd_flush++
        await this.flusher.flush(change.exptime)
        return 'OK'
    }
  }

  /** The client of a refused `set` meant to replace the item, so the old one is stale. */
  private async dropStale({ command, key }: Pick<Storage, 'command' | 'key'>): Promise<void> {
    if (command === 'set') await this.edit(key, (writer) => writer.delete())
  }

  private edit<T>(key: string, edit: (writer: ItemWriter, nowMs: number) => T): Promise<T> {
    const nowMs = this.engine.nowMs()
    return this.engine.write((writer) => edit(new ItemWriter(writer, key, nowMs), nowMs))
  }

  private store(writer: ItemWriter, { command, flags, exptime, cas, data }: Storage, nowMs: number): string {
    if (command === 'append' || command === 'prepend') {
      const old = writer.read()
      if (!old) return 'NOT_STORED'
      if (old.data.length + data!.length > this.maxValueBytes) return TOO_LARGE
      const parts = command === 'append' ? [old.data, data!] : [data!, old.data]
      writer.write(old.flags, Buffer.concat(parts), old.expiresAtMs)
      return 'STORED'
    }
    if (command === 'cas') {
      const old = writer.read()
      if (!old) return 'NOT_FOUND'
      if (BigInt(old.cas) !== cas) return 'EXISTS'
    }
    if (command === 'add' ? writer.exists() : command === 'replace' && !writer.exists()) return 'NOT_STORED'
    writer.write(flags, data!, expiryOf(exptime, nowMs))
    return 'STORED'
  }

  private counted(item: Item | undefined): Item | undefined {
    if (item) this.counters.get_hits++
    else this.counters.get_misses++
    return item
  }

  private countedStore({ command }: Storage, reply: string): string {
    const { counters } = this
    counters.cmd_set++
    if (reply === 'STORED') counters.total_items++
    if (command === 'cas')
      counters[reply === 'STORED' ? 'cas_hits' : reply === 'EXISTS' ? 'cas_badval' : 'cas_misses']++
    return reply
  }
}

/** Counting up wraps at 64 bits; counting down stops at zero. */
function add(writer: ItemWriter, step: bigint): string {
  const item = writer.read()
  if (!item) return 'NOT_FOUND'
  const old = item.data.length > MAX_NUMBER_BYTES ? undefined : parseUint64(item.data.toString('latin1').trim())
  if (old === undefined) return NOT_A_NUMBER
  const digits = String(old + step < 0n ? 0n : (old + step) & MAX_UINT64)
  writer.write(item.flags, Buffer.from(digits), item.expiresAtMs)
  return digits
}
