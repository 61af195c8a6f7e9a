// JSON's integers have any length, and JavaScript's are exact only up to 2^53.

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.e+-]*/gi

/** The first integer of `text` that has become another in `parsed`. A large one that prints as it was written has not. */
export function findRoundedInteger(text: string, parsed: unknown): string | undefined {
  if (!hasLargeNumber(parsed)) return undefined
  for (const [token] of text.matchAll(STRING_OR_NUMBER)) {
    if (!token.startsWith('"') && isRounded(token)) return token
  }
  return undefined
}

function hasLargeNumber(value: unknown): boolean {
  if (typeof value === 'number') return Math.abs(value) > Number.MAX_SAFE_INTEGER
  if (typeof value !== 'object' || value === null) return false
  if (Array.isArray(value)) return value.some(hasLargeNumber)
  for (const key in value) if (hasLargeNumber((value as Record<string, unknown>)[key])) return true
  return false
}

/** A number with an exponent was written as an approximation, so it only has to be finite. */
function isRounded(written: string): boolean {
  const number = Number(written)
  if (!Number.isFinite(number)) return true
  return hasLargeNumber(number) && !/e/i.test(written) && digitsOf(written) !== digitsOf(String(number))
}

const digitsOf = (number: string): string => number.replace(/e.*|\D/g, '').replace(/0+$/, '')
