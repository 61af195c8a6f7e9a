import type { OwnerParts } from '../owner-parts.js'
import type { Room } from './room.js'

type Parts = Pick<OwnerParts, 'log' | 'ledger' | 'checkpointer' | 'horizon' | 'indexSaver'>

/** Shrinks a store whose cap was lowered. Each round gives back room, which the next may need for its tombstones and moves. */
export async function fitUnderCap(parts: Parts, room: Room, clean: () => Promise<unknown>): Promise<void> {
  const { log, ledger, checkpointer, horizon, indexSaver } = parts
  for (let before = Infinity; ledger.excessSlots > 0 && !log.settings.appendOnly;) {
    const hasEvicted = await room.evictIfCrowded()
    if (!hasEvicted && ledger.excessSlots >= before && !horizon.giveWay()) return
    before = ledger.excessSlots
    if (hasEvicted) checkpointer.retireTombstones('now')
    await indexSaver.finish(() => true)
    await checkpointer.save()
    await clean()
  }
}
