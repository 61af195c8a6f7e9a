// Tests of values whose type is not known: options, and what JSON.parse gives.

export const isCount = (value: unknown): boolean => Number.isSafeInteger(value) && (value as number) >= 0

export const isBetween = (value: unknown, least: number, most = Number.MAX_SAFE_INTEGER): boolean =>
  typeof value === 'number' && value >= least && value <= most

export const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value)
