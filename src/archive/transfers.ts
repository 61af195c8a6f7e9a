import { MiB } from '../format/limits.js'

const MOST_TRANSFERS = 8
const MOST_TRANSFER_BYTES = 64 * MiB

/** Runs a few transfers at a time, in bounded memory. After a failure it starts no more, and lets the others end. */
export async function transferEach<Item>(
  items: readonly Item[],
  itemBytes: number,
  transfer: (item: Item) => Promise<void>,
): Promise<void> {
  const failures: unknown[] = []
  let next = 0
  const work = async (): Promise<void> => {
    while (next < items.length && failures.length === 0) {
      await transfer(items[next++]).catch((error: unknown) => failures.push(error))
    }
  }
  const workers = Math.min(MOST_TRANSFERS, Math.ceil(MOST_TRANSFER_BYTES / itemBytes))
  await Promise.all(Array.from({ length: workers }, work))
  if (failures.length > 0) throw failures[0]
}
