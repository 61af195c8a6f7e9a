import { describe } from '../api/checks.js'
import { isObject } from '../format/checks.js'
import { decodeBase64 } from './bytes.js'

/** An object has other fields than an export's lines have. */
export class WrongShape extends Error {}

/** Reads a parsed line's fields by their types, and notices those that nothing read. */
export class Fields {
  private readonly taken = new Set<string>()

  constructor(private readonly object: Record<string, unknown>) {}

  has(name: string): boolean {
    return Object.hasOwn(this.object, name)
  }

  isArray(name: string): boolean {
    return this.has(name) && Array.isArray(this.object[name])
  }

  isNull(name: string): boolean {
    return this.object[name] === null && this.json(name) === null
  }

  /** These fields if they include `name`, for one that may be left out: `fields.having('table')?.text('table')`. */
  having(name: string): this | undefined {
    return this.has(name) ? this : undefined
  }

  json(name: string): unknown {
    return this.take(name, 'JSON', () => true)
  }

  objects(name: string): Fields[] {
    const list = this.take(name, 'an array of objects', (value) => Array.isArray(value) && value.every(isObject))
    return (list as Record<string, unknown>[]).map((object) => new Fields(object))
  }

  text(name: string): string {
    const text = this.take(name, 'a string', (value) => typeof value === 'string') as string
    if (text.isWellFormed()) return text
    throw new Error(`"${name}" has half of a surrogate pair, which UTF-8 cannot hold.`)
  }

  bytes(name: string): Buffer {
    if (this.has(name) || !this.has(`${name}Base64`)) return Buffer.from(this.text(name))
    const bytes = decodeBase64(this.text(`${name}Base64`))
    if (bytes) return bytes
    throw new Error(`"${name}Base64" is not base64.`)
  }

  number(name: string): number {
    return this.take(name, 'a number', Number.isFinite) as number
  }

  whole(name: string, max = Number.MAX_SAFE_INTEGER): number {
    const fits = (value: unknown): boolean => Number.isInteger(value) && Number(value) >= 0 && Number(value) <= max
    return this.take(name, `a whole number from 0 to ${max}`, fits) as number
  }

  flag(name: string): boolean {
    return this.has(name) && this.take(name, 'true or false', (value) => typeof value === 'boolean') === true
  }

  choice<T extends string>(name: string, choices: readonly T[]): T {
    return this.take(name, `one of ${choices.join(', ')}`, (value) => choices.includes(value as T)) as T
  }

  /** Throws if the line has a field that nothing has read, since its content would otherwise be lost in silence. */
  refuseOthers(): void {
    const other = Object.keys(this.object).find((name) => !this.taken.has(name))
    if (other !== undefined) throw new WrongShape(`The field ${JSON.stringify(other.slice(0, 80))} is not expected.`)
  }

  private take(name: string, wanted: string, isRight: (value: unknown) => boolean): unknown {
    if (!this.has(name)) throw new WrongShape(`The field "${name}" is missing.`)
    const value = this.object[name]
    if (!isRight(value)) throw new WrongShape(`"${name}" must be ${wanted}, not ${describe(value)}.`)
    this.taken.add(name)
    return value
  }
}
