const NUMBERS_A_PART = 2 ** 22

/** A map from inode numbers. V8's own holds 2²⁴ entries at most, and a tree may have more files than that. */
export class NumberMap<V> {
  private readonly parts = new Map<number, Map<number, V>>()

  get(number: number): V | undefined {
    return this.parts.get(partOf(number))?.get(number)
  }

  has(number: number): boolean {
    return this.get(number) !== undefined
  }

  set(number: number, value: V): this {
    const part = this.parts.get(partOf(number)) ?? new Map<number, V>()
    this.parts.set(partOf(number), part.set(number, value))
    return this
  }

  *values(): Generator<V> {
    for (const part of this.parts.values()) yield* part.values()
  }
}

const partOf = (number: number): number => Math.floor(number / NUMBERS_A_PART)
