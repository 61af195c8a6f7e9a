// Keyv keeps its namespace in its adapter, so a second Keyv on one adapter overwrites the first one's. Keyv 5 also puts
// it before each key, which keeps calls on keys apart. Whatever cannot be kept apart is refused.
import { invalid } from '../errors.js'

export type Namespace = string | undefined

export const tableOf = (namespace: Namespace): string => `keyv:${namespace ?? ''}`

const startsIn = (key: unknown, namespace: Namespace): boolean => !!namespace && String(key).startsWith(`${namespace}:`)

export class Namespaces {
  /** Keyv 6 does not prefix keys. */
  servesKeyv6 = false
  /** Every one that the adapter has been given, the present one first. */
  #all: Namespace[] = []
  /** Whether several Keyv objects may have different ones. */
  #areSeveral = false
  #listenersWithOneKeyv: number | undefined

  /** Each Keyv listens for the adapter's errors, and shows itself in no other way. */
  constructor(private readonly countListeners: () => number) {}

  get present(): Namespace {
    return this.#all[0]
  }

  /** Before it listens. With no namespace of its own it would take the first one's, and never say so. */
  admitKeyv6(): void {
    if (this.#hasSecondKeyv(this.countListeners() + 1) && this.present) throw refusal('keep a second Keyv apart')
    this.servesKeyv6 = true
  }

  change(namespace: Namespace): void {
    if (this.#hasSecondKeyv(this.countListeners()) && tableOf(namespace) !== tableOf(this.present)) {
      const overlaps = (other: Namespace): boolean => startsIn(other, namespace) || startsIn(namespace, other)
      const arePrefixed = !this.servesKeyv6 && namespace && this.present
      if (!arePrefixed || this.#all.some(overlaps)) throw refusal('keep a second Keyv apart')
      this.#areSeveral = true
    }
    this.#all = [namespace, ...this.#all.filter((other) => other !== namespace)]
  }

  /** Even a lone Keyv 5 may change its namespace while it serializes a value, so the key's prefix comes first. */
  ofKey(key: string): Namespace {
    const prefixed = this.servesKeyv6 ? undefined : this.#all.find((namespace) => startsIn(key, namespace))
    if (!prefixed && this.#areSeveral) throw refusal('tell which namespace a key without a prefix is in')
    return prefixed ?? this.present
  }

  toClear(): Namespace {
    if (!this.#areSeveral) return this.present
    const error = refusal('tell which namespace to clear')
    // Keyv 5 drops an error that has no listener, and its `clear` has no result.
    process.emitWarning(error.message)
    throw error
  }

  /** Keyv 5 hides what is not in the adapter's present namespace, so only the last Keyv can iterate. */
  checkIterable(namespace: Namespace): void {
    if (this.#areSeveral && namespace !== this.present) throw refusal('list any namespace but the last')
  }

  /** With no listener, it is the application that calls, before any Keyv. */
  #hasSecondKeyv(listeners: number): boolean {
    return listeners > 0 && listeners > (this.#listenersWithOneKeyv ??= listeners)
  }
}

function refusal(what: string): Error {
  const advice = 'Give each Keyv a KeyvSegstore of its own; they may name the same directory.'
  return invalid(`Several Keyv objects share one KeyvSegstore, which then cannot ${what}. ${advice}`)
}
