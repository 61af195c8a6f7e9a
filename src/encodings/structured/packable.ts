// Copies a value into the types that the MessagePack library keeps exactly, and refuses what none of them can hold.
import { isDate, isMap, isPromise, isSet, isTypedArray } from 'node:util/types'
import { invalid, type SegstoreError } from '../../errors.js'
import { A_PROMISE, adviceFor, classNameOf, formatPath, tagOf } from '../encoding.js'
import { dateExtension, EXTENSION, extension, pack, TYPED_ARRAYS } from './extensions.js'

const MAX_DEPTH = 200
const BYTE_ORDER_MARK = 0xfeff

/** UTF-8 cannot hold a lone surrogate, and the library's decoder drops a leading byte-order mark. */
const isPackableText = (text: string): boolean => text.isWellFormed() && text.charCodeAt(0) !== BYTE_ORDER_MARK
const isPackableKey = (key: string): boolean => key !== '__proto__' && isPackableText(key)

export const packableOf = (value: unknown): unknown => new Copier().copy(value)

class Copier {
  readonly #path: (string | number)[] = []
  readonly #ancestors: object[] = []

  copy(value: unknown): unknown {
    switch (typeof value) {
      case 'string':
        return isPackableText(value) ? value : extension(EXTENSION.utf16, Buffer.from(value, 'utf16le'))
      case 'number':
        return Object.is(value, -0) ? extension(EXTENSION.negativeZero) : value
      case 'boolean':
        return value
      case 'bigint':
        return extension(EXTENSION.bigint, Buffer.from(String(value)))
      case 'undefined':
        return extension(EXTENSION.undefined)
      case 'object':
        return value && this.#descendInto(value)
      default:
        throw this.#refusal(`a ${typeof value}`)
    }
  }

  #descendInto(object: object): unknown {
    if (this.#ancestors.includes(object)) throw this.#refusal('a cycle')
    if (this.#ancestors.push(object) > MAX_DEPTH) throw this.#refusal(`more than ${MAX_DEPTH} levels`)
    const copy = this.#copyByClass(object)
    this.#ancestors.pop()
    return copy
  }

  /** Classes are told by name, so that those of another realm pass, and subclasses do not. */
  #copyByClass(object: object): unknown {
    const prototype = Object.getPrototypeOf(object) as object | null
    const name = prototype === null ? 'Object' : classNameOf(prototype)
    if (name === 'Object' && tagOf(object) === name) return this.#copyObject(object)
    if (name === 'Array' && Array.isArray(object)) return this.#copyArray(object)
    if (Buffer.isBuffer(object)) return object
    if (isPromise(object)) throw this.#refusal(A_PROMISE)
    if (isTypedArray(object)) {
      const kind = TYPED_ARRAYS.findIndex((each) => each.name === name)
      const bytes = new Uint8Array(object.buffer, object.byteOffset, object.byteLength)
      if (kind >= 0) return extension(EXTENSION.typedArray, Buffer.concat([Buffer.of(kind), bytes]))
    }
    if (isDate(object)) {
      if (Number.isNaN(object.getTime())) throw this.#refusal('an invalid Date')
      return dateExtension(object)
    }
    if (name === 'Map' && isMap(object)) return this.#copyCollection(EXTENSION.map, object)
    if (name === 'Set' && isSet(object)) return this.#copyCollection(EXTENSION.set, object)
    throw this.#refusal(`an instance of ${name === 'Object' ? tagOf(object) : name}`)
  }

  #copyObject(object: object): unknown {
    const copy: Record<string, unknown> = { ...object }
    const symbol = Object.getOwnPropertySymbols(copy).at(0)
    if (symbol) throw this.#refusal(`the key ${String(symbol)}`)
    let hasPackableKeys = true
    for (const key in object) {
      if (!Object.hasOwn(copy, key)) throw this.#refusal('an inherited property', key)
      copy[key] = this.#copyAt(key, copy[key])
      hasPackableKeys &&= isPackableKey(key)
    }
    if (hasPackableKeys) return copy
    return extension(EXTENSION.object, pack(Object.entries(copy).map(([key, value]) => [this.copy(key), value])))
  }

  #copyArray(array: unknown[]): unknown[] {
    const copy: unknown[] = []
    for (let at = 0; at < array.length; at++) {
      if (!(at in array)) throw this.#refusal('a hole in an array', at)
      copy.push(this.#copyAt(at, array[at]))
    }
    if (Object.values(array).length === array.length) return copy
    throw this.#refusal("an array's named property", Object.keys(array).at(-1))
  }

  /** A path counts a collection's members as it would those of `[...collection]`. */
  #copyCollection(type: number, collection: Iterable<unknown>): object {
    const named = Object.keys(collection).at(0)
    if (named !== undefined) throw this.#refusal(`a ${tagOf(collection)}'s named property`, named)
    return extension(type, pack(Array.from(collection, (member, at) => this.#copyAt(at, member))))
  }

  #copyAt(key: string | number, value: unknown): unknown {
    this.#path.push(key)
    const copy = this.copy(value)
    this.#path.pop()
    return copy
  }

  #refusal(what: string, key?: string | number): SegstoreError {
    const path = formatPath(key === undefined ? this.#path : [...this.#path, key])
    const advice = adviceFor(what, 'Convert it, or give the table an encoding of your own.')
    return invalid(`The structured encoding cannot hold ${what}, at ${path}. ${advice}`)
  }
}
