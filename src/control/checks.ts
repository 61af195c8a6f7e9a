import { isUint8Array } from 'node:util/types'
import { invalid } from '../errors.js'

/** Gives back a value that came over the socket as a T, or throws SEGSTORE_INVALID with `name` in the message. */
export type Check<T> = (value: unknown, name: string) => T
export type Checks<T> = { [K in keyof T]-?: Check<T[K]> }

function expecting<T>(what: string, accepts: (value: unknown) => boolean): Check<T> {
  return (value, name) => {
    if (!accepts(value)) throw invalid(`${name} must be ${what}.`)
    return value as T
  }
}

export const whole = expecting<number>('a whole number', (value) => Number.isSafeInteger(value) && Number(value) >= 0)
export const flag = expecting<boolean>('true or false', (value) => typeof value === 'boolean')
export const text = expecting<string>('a string', (value) => typeof value === 'string')
export const bytes = expecting<Uint8Array>('bytes', isUint8Array)
export const record = expecting<Record<string, unknown>>(
  'an object',
  (value) => typeof value === 'object' && value !== null && Object.getPrototypeOf(value) === Object.prototype,
)

export function oneOf<const T extends string>(...choices: T[]): Check<T> {
  return expecting(choices.join(' or '), (value) => choices.includes(value as T))
}

/** JSON turns undefined into null. */
export function optional<T>(check: Check<T>): Check<T | undefined> {
  return (value, name) => (value === undefined || value === null ? undefined : check(value, name))
}

export function listOf<T>(check: Check<T>, mostItems: number): Check<T[]> {
  const list = expecting<unknown[]>(
    `a list of at most ${mostItems} items`,
    (value) => Array.isArray(value) && value.length <= mostItems,
  )
  return (value, name) => list(value, name).map((item) => check(item, `${name}[]`))
}

/** Fields that are not named are dropped, so that a later release may add some. */
export function shaped<T>(fields: Checks<T>): Check<T> {
  const checks = Object.entries<Check<unknown>>(fields)
  return (value, name) => {
    const given = record(value, name)
    const result: Record<string, unknown> = {}
    for (const [field, check] of checks) result[field] = check(given[field], `${name}.${field}`)
    return result as T
  }
}
