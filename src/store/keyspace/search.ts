/** Where the first item is that passes a test which all later ones pass too; or else the end. */
export function firstPassing<T>(items: readonly T[], passes: (item: T) => boolean): number {
  let low = 0
  for (let high = items.length; low < high;) {
    const middle = (low + high) >> 1
    if (passes(items[middle])) high = middle
    else low = middle + 1
  }
  return low
}
