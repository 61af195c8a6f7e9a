import { assert } from '../../errors.js'
import type { Bytes, TableName } from '../read/reader.js'
import { type Call, isWrite, type Outcome } from './call.js'
import { Footprints } from './footprints.js'

/** Finding out whether this many writes touch a key is no quicker than committing them. */
const MOST_WRITES_TO_SEARCH = 1024

/**
 * The calls that have no outcome yet, in order, and what they hold.
 *
 * - `bytes` counts every waiting write, whatever it waits for. A call lets go of its memory as it leaves.
 * - `footprints` has the writes before `firstUnsearched`. The rest are added only if a read asks about a key.
 */
export class WaitingCalls {
  first: Call | undefined
  count = 0
  bytes = 0
  private last: Call | undefined
  private writes = 0
  private readonly footprints = new Footprints()
  private firstUnsearched: Call | undefined
  private unsearchedWrites = 0

  push(call: Call): void {
    if (this.last) this.last.next = call
    else this.first = call
    this.last = call
    this.firstUnsearched ??= call
    this.count++
    if (!isWrite(call.state)) return
    this.writes++
    this.unsearchedWrites++
    this.bytes += call.options.heldBytes ?? 0
  }

  /** Puts a write before all others. */
  unshift(call: Call): void {
    call.next = this.first
    this.first = call
    this.last ??= call
    this.count++
    this.writes++
    this.bytes += call.options.heldBytes ?? 0
    this.footprints.count(call.options.footprint, 1)
  }

  /** Moves the call that follows `previous` to right behind `target`, or to the front. */
  moveUp(previous: Call, target: Call | undefined): void {
    const call = previous.next!
    this.searchAll()
    previous.next = call.next
    if (this.last === call) this.last = previous
    call.next = target ? target.next : this.first
    if (target) target.next = call
    else this.first = call
  }

  /** Takes the first call out, and gives it its outcome. */
  shift(outcome: Outcome): Call {
    const call = this.first
    assert(call, 'a call that leaves the queue is in it')
    const isUnsearched = call === this.firstUnsearched
    if (isUnsearched) this.firstUnsearched = call.next
    if (isWrite(call.state)) {
      this.writes--
      this.bytes -= call.options.heldBytes ?? 0
      if (isUnsearched) this.unsearchedWrites--
      else this.footprints.count(call.options.footprint, -1)
    }
    this.first = call.next
    if (!this.first) this.last = undefined
    this.count--
    call.next = undefined
    call.state = outcome
    call.options = call.options.sync ? SYNCED : UNSYNCED
    return call
  }

  /** Whether a waiting write may change the key, or any key if none is named. */
  changes(table?: TableName, key?: Bytes): boolean {
    if (this.writes === 0 || table === undefined || key === undefined) return this.writes > 0
    this.searchAll()
    return this.footprints.has(table, key)
  }

  /** As `changes`, but true without a search if that would be long. */
  mayChange(table?: TableName, key?: Bytes): boolean {
    return this.unsearchedWrites > MOST_WRITES_TO_SEARCH || this.changes(table, key)
  }

  private searchAll(): void {
    for (let call = this.firstUnsearched; call; call = call.next) {
      if (isWrite(call.state)) this.footprints.count(call.options.footprint, 1)
    }
    this.firstUnsearched = undefined
    this.unsearchedWrites = 0
  }
}

const SYNCED = { sync: true }
const UNSYNCED = {}
