// What the fast-check tests of the parsers share.
import fc from 'fast-check'
import { seedFor } from './random.js'

/** Registers a test that `check` holds for values drawn from `arbitraries`. */
export function property(t, name, arbitraries, check, numRuns = 300) {
  t.test(name, async (t) => {
    const run = () => fc.assert(fc.property(...arbitraries, check), { seed: seedFor(t), numRuns })
    t.doesNotThrow(run)
  })
}

export const buffers = (maxLength) => fc.uint8Array({ maxLength, size: 'max' }).map((bytes) => Buffer.from(bytes))

/** Small numbers and huge ones alike. */
export const counts = (max) => fc.oneof(fc.nat(Math.min(max, 300)), fc.integer({ min: 0, max }), fc.constant(max))

/** Functions that return a copy of a buffer with a few runs of bytes changed. Runs of 0xff make the largest lengths. */
export const mutations = fc
  .array(
    fc.record({
      at: fc.nat(),
      byte: fc.oneof(fc.nat(255), fc.constantFrom(0, 0x7f, 0x80, 0xff)),
      run: fc.constantFrom(1, 1, 1, 4, 9),
    }),
    {
      minLength: 1,
      maxLength: 4,
    },
  )
  .map((changes) => (original, start = 0, end = original.length) => {
    const bytes = Buffer.from(original)
    for (const { at, byte, run } of changes) {
      const from = start + (at % (end - start))
      bytes.fill(byte, from, Math.min(end, from + run))
    }
    return bytes
  })

/** Runs a parser, which may throw only errors with these codes. */
export function orNamedError(parse, ...codes) {
  try {
    return parse()
  } catch (error) {
    if (codes.includes(error.code)) return undefined
    throw error
  }
}
