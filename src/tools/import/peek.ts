export interface Peeked<Item> {
  head: Item[]
  /** Every item, from the first on. If reading the head failed, this fails after it. */
  all: AsyncIterable<Item>
  failure?: { error: unknown }
}

/** Reads ahead, up to the item for which `isEnough` holds. */
export async function peek<Item>(items: AsyncIterable<Item>, isEnough: (item: Item) => boolean): Promise<Peeked<Item>> {
  const iterator = items[Symbol.asyncIterator]()
  const head: Item[] = []
  let failure: Peeked<Item>['failure']
  try {
    for (let next; !(next = await iterator.next()).done;) {
      head.push(next.value)
      if (isEnough(next.value)) break
    }
  } catch (error) {
    failure = { error }
  }
  async function* all(): AsyncGenerator<Item> {
    yield* head
    if (failure) throw failure.error
    yield* { [Symbol.asyncIterator]: () => iterator }
  }
  return { head, all: all(), failure }
}
