// A test that is random, exhaustive or large has two forms: a short one for `make test`, and a long one for
// `make test-long`, which sets LONG=1. Both assert the same things.

export const isLong = process.env.LONG === '1'

/** A count, a size or a list of cases, for each form. */
export const byForm = (short, long) => (isLong ? long : short)

/** All the items in the long form. In the short form, `count` of them, evenly spread, and moved along by `shift`. */
export function sample(items, count, shift = 0) {
  if (isLong || items.length <= count) return items
  const stride = (items.length - 1) / Math.max(1, count - 1)
  return Array.from({ length: count }, (_, at) => items[(Math.round(at * stride) + shift) % items.length])
}

/** Options for a test that has no short form, since its size is its point: `t.test(name, longOnly, …)`. */
export const longOnly = { skip: !isLong && 'left to make test-long' }
