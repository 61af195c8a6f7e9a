// A cache must not go on serving a value that its caller has tried to replace. So when a `set` is refused, the old entry
// is deleted. If the store refuses that too, the adapter hides the entry, and deletes it after its next good write.
import { hasCode, SegstoreError } from '../errors.js'

/** A key, and the name of its table. */
export interface Place {
  readonly table: string
  readonly key: string
}

const MOST_HIDDEN_KEYS = 100_000

/** Keyv 6 passes on whatever it is given. */
const isKey = (key: unknown): boolean => typeof key === 'string' || typeof key === 'number'

const idOf = ({ table, key }: Place): string => `${table}\0${String(key)}`

export class StaleEntries {
  /** For each key, the last write that was called and has not ended. */
  readonly #writing = new Map<string, Promise<void>>()
  readonly #hidden = new Map<string, Place>()
  #hasLostTrack = false

  constructor(private readonly remove: (place: Place) => Promise<unknown>) {}

  isHidden(place: Place): boolean {
    if (this.#hasLostTrack) {
      const problem = `The store has refused writes to over ${MOST_HIDDEN_KEYS} keys, so any entry may be stale.`
      throw new SegstoreError('SEGSTORE_IO', `${problem} Mend the cause, then clear the cache with a new KeyvSegstore.`)
    }
    return this.#hidden.size > 0 && this.#hidden.has(idOf(place))
  }

  /** Follows a write that has just been called, and ends as it does. */
  async follow(places: Place[], write: Promise<void>): Promise<void> {
    const ids = places.map(idOf)
    for (const id of ids) this.#writing.set(id, write)
    try {
      await write
    } catch (error) {
      // A key that a later write has replaced is not stale. Nor is any for a reader, whose entries are the owner's.
      const isStale = ({ key }: Place, at: number): boolean => isKey(key) && this.#writing.has(ids[at])
      const stale = hasCode(error, 'SEGSTORE_READ_ONLY') ? [] : places.filter(isStale)
      for (const place of stale) this.#hidden.set(idOf(place), place)
      this.#finish(ids, write)
      await this.removeHidden(stale)
      this.#hasLostTrack ||= this.#hidden.size > MOST_HIDDEN_KEYS
      if (this.#hasLostTrack) this.#hidden.clear()
      throw error
    }
    this.#finish(ids, write)
    if (this.#hidden.size === 0) return
    for (const id of ids) this.#hidden.delete(id)
    await this.removeHidden()
  }

  /** Never fails. A key that a later write is about to replace is left to that write. */
  async removeHidden(places: Place[] = [...this.#hidden.values()]): Promise<void> {
    const removeOne = async (place: Place): Promise<void> => {
      const id = idOf(place)
      if (this.#writing.has(id)) return
      await this.remove(place)
      if (this.#hidden.get(id) === place) this.#hidden.delete(id)
    }
    await Promise.allSettled(places.map(removeOne))
  }

  #finish(ids: string[], write: Promise<void>): void {
    for (const id of ids) if (this.#writing.get(id) === write) this.#writing.delete(id)
  }
}
