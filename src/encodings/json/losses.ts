// Finds what JSON.stringify would drop or turn into something else. It runs on every put, so it allocates little.
import { isDate, isPromise } from 'node:util/types'
import { A_PROMISE, classNameOf, tagOf } from '../encoding.js'

export interface Loss {
  readonly what: string
  /** From the value down to the part that would be lost. */
  readonly path: (string | number)[]
}

const lossOf = (what: string): Loss => ({ what, path: [] })

/** `key` is what JSON.stringify would pass to `toJSON`. */
export function findLoss(value: unknown, key: string | number = '', ancestors: object[] = []): Loss | undefined {
  if (typeof value === 'string' || typeof value === 'boolean' || value === null) return undefined
  if (typeof value === 'number') return Number.isFinite(value) ? undefined : lossOf(String(value))
  const toJSON = (value as { toJSON: unknown } | undefined)?.toJSON
  if (typeof toJSON !== 'function') return findLossInside(value, ancestors)
  if (isDate(value)) return Number.isNaN(value.getTime()) ? lossOf('an invalid Date') : undefined
  // A Buffer's toJSON is Node's choice and not the user's, and what it makes is no use as bytes.
  if (ArrayBuffer.isView(value)) return lossOf('bytes')
  const json: unknown = toJSON.call(value, String(key))
  return typeof json === 'object' && json !== null ? findLossInside(json, ancestors) : findLoss(json, key, ancestors)
}

function findLossInside(value: unknown, ancestors: object[]): Loss | undefined {
  if (typeof value !== 'object' || value === null)
    return lossOf(value === undefined ? 'undefined' : `a ${typeof value}`)
  if (ancestors.includes(value)) return lossOf('a cycle')
  ancestors.push(value)
  const loss = Array.isArray(value) ? findInArray(value, ancestors) : findInObject(value, ancestors)
  ancestors.pop()
  return loss
}

function findInArray(array: unknown[], ancestors: object[]): Loss | undefined {
  for (let at = 0; at < array.length; at++) {
    const loss = findLoss(array[at], at, ancestors)
    if (loss) return under(at, loss)
  }
  if (Object.values(array).length === array.length) return undefined
  return under(Object.keys(array).at(-1)!, lossOf("an array's named property"))
}

function findInObject(object: object, ancestors: object[]): Loss | undefined {
  const prototype = Object.getPrototypeOf(object) as object | null
  const isPlain = prototype === Object.prototype || prototype === null
  if (!isPlain && isPromise(object)) return lossOf(A_PROMISE)
  if (!isPlain && hidesContent(object, prototype)) return lossOf(`what is in this ${classNameOf(object)}`)
  for (const key in object) {
    const value = (object as Record<string, unknown>)[key]
    // A property that is left out reads as undefined too.
    if (value === undefined) continue
    if (!isPlain && !Object.hasOwn(object, key)) {
      if (typeof value === 'function') continue
      return under(key, lossOf('an inherited property'))
    }
    const loss = findLoss(value, key, ancestors)
    if (loss) return under(key, loss)
  }
  for (const symbol of Object.getOwnPropertySymbols(object)) {
    if (Object.prototype.propertyIsEnumerable.call(object, symbol)) return lossOf(`the key ${String(symbol)}`)
  }
  return undefined
}

function under(key: string | number, loss: Loss): Loss {
  loss.path.unshift(key)
  return loss
}

/** Built-in classes are told by their tags, in any realm. An instance with methods and no fields has its state elsewhere. */
function hidesContent(instance: object, prototype: object): boolean {
  if (tagOf(instance) !== 'Object') return true
  const { hasPrivateFields, hasMethods } = traitsOf(prototype)
  return hasPrivateFields || (hasMethods && Object.keys(instance).length === 0)
}

interface Traits {
  readonly hasPrivateFields: boolean
  readonly hasMethods: boolean
}

const NO_TRAITS: Traits = { hasPrivateFields: false, hasMethods: false }
/** Only a class's source shows its private fields. A private method is called, and holds nothing. */
const PRIVATE_FIELD = /\bthis\.#[\p{ID_Continue}$]+(?![\p{ID_Continue}$(])/u
const knownTraits = new WeakMap<object, Traits>()

function traitsOf(prototype: object): Traits {
  const known = knownTraits.get(prototype)
  if (known) return known
  const parent = Object.getPrototypeOf(prototype) as object | null
  if (parent === null) return NO_TRAITS
  const inherited = traitsOf(parent)
  const traits = {
    hasPrivateFields: inherited.hasPrivateFields || PRIVATE_FIELD.test(String(prototype.constructor)),
    hasMethods: inherited.hasMethods || Reflect.ownKeys(prototype).some((key) => key !== 'constructor'),
  }
  knownTraits.set(prototype, traits)
  return traits
}
