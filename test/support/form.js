// A test that is random, exhaustive or large has two forms: a short one for `make test`, and a long one for
// `make test-long`, which sets LONG=1. Both assert the same things.

export const isLong = process.env.LONG === '1'

/** A count, a size or a list of cases, for each form. */
export const byForm = (short, long) => (isLong ? long : short)

/** All the items in the long form. In the short form, `count` of them, evenly spread from the first to the last. */
export function sample(items, count) {
  if (isLong || items.length <= count) return items
  return Array.from({ length: count }, (_, at) => items[Math.round((at * (items.length - 1)) / Math.max(1, count - 1))])
}
