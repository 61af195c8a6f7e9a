import type { TableName } from '../read/reader.js'
import type { Call } from './call.js'
import type { WaitingCalls } from './waiting-calls.js'

/**
 * Lets calls on other tables go before a write that waits for an index. No read can tell: the calls on each table keep
 * their order, and nothing passes a call that may see every table.
 */
export class Passing {
  /** How many calls have gone before others. */
  count = 0
  /** The write that waits for the index. */
  private holder: Call | undefined
  /** The last call that has to stay behind `holder`. Undefined once a call has been met that nothing may pass. */
  private lastHeld: Call | undefined
  /** The tables of `holder` and of the calls that stay behind it. */
  private readonly heldTables = new Set<TableName>()

  constructor(private readonly waiting: WaitingCalls) {}

  /** Moves every call that may pass to the front of the queue, in order. Call it between two steps of the first call. */
  letPass(): void {
    const first = this.waiting.first!
    if (first !== this.holder) {
      this.heldTables.clear()
      this.holder = first
      this.hold(first)
    }
    let lastPassed: Call | undefined
    while (this.lastHeld?.next) {
      const call = this.lastHeld.next
      if (this.mayPass(call)) {
        this.waiting.moveUp(this.lastHeld, lastPassed)
        lastPassed = call
        this.count++
      } else this.hold(call)
    }
  }

  private mayPass({ options: { isConfined, footprint, conditions } }: Call): boolean {
    if (!isConfined || conditions?.restsOn(this.heldTables)) return false
    const tables = Array.from(footprint ?? [], ({ table }) => table)
    return tables.length > 0 && !tables.some((table) => this.heldTables.has(table))
  }

  private hold(call: Call): void {
    const { isConfined, footprint, lock } = call.options
    this.lastHeld = isConfined && !lock ? call : undefined
    for (const { table } of footprint ?? []) this.heldTables.add(table)
  }
}
