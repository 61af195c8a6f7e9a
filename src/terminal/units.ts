// Sizes, durations, shares and counts: as people type them, and as the tool prints them. What it prints, it reads.
import bytes from 'bytes'
import toMs, { type StringValue } from 'ms'
import { invalid } from '../errors.js'

/**
 * Digits, perhaps in groups of three. `0,125` does not match: whoever writes that uses a decimal comma, and means an
 * eighth.
 */
const WHOLE = String.raw`(?:\d+|[1-9]\d{0,2}(?:[,_]\d{3})+)`
const DECIMAL = String.raw`\d*\.?\d+`

const numberOf = (digits: string): number => Number(digits.replace(/[,_]/g, ''))

/** Reads `1000` or `1,000`. */
export function parseCount(typed: string): number {
  if (new RegExp(`^${WHOLE}$`).test(typed.trim())) return numberOf(typed)
  throw invalid(`"${typed}" is not a whole number.`)
}

/** Reads `4096`, `64k`, `1.5G`, `1MiB` or `2 GB`. Every unit is a power of 1,024. */
export function parseSize(typed: string): number {
  const form = new RegExp(`^(?:(${WHOLE}) *(?:b|bytes?)?|(${DECIMAL}) *([kmgtp])(?:i?b|i)?)$`, 'i')
  const match = form.exec(typed.trim())
  if (!match) throw invalid(`"${typed}" is not a size. Write it like 4096, 64k, 1.5G or "2 GiB".`)
  const size = match[1] ? numberOf(match[1]) : Math.floor(Number(match[2]) * bytes.parse(`1${match[3]}b`)!)
  if (Number.isSafeInteger(size)) return size
  throw invalid(`"${typed}" is too much. A size must be under 8 PiB.`)
}

/** Reads `90s`, `2h30m`, `1.5 h` or `9 days`, and gives milliseconds. A bare number counts in units of `bareMs`. */
export function parseDuration(typed: string, bareMs: number): number {
  const text = typed.trim()
  if (new RegExp(`^${DECIMAL}$`).test(text)) return Number(text) * bareMs
  const parts = [...text.matchAll(new RegExp(`(${DECIMAL}) *([a-z]+) *`, 'giy'))]
  // `ms` reads one part. It would take M for minutes, where months may be meant.
  const partsMs = parts.map(([part, , unit]) => (unit === 'M' ? NaN : toMs(part.trim() as StringValue)))
  const totalMs = partsMs.reduce((sum, partMs) => sum + partMs, 0)
  if (totalMs >= 0 && text !== '' && parts.map(([part]) => part).join('') === text) return totalMs
  throw invalid(`"${typed}" is not a duration. Write it like 500ms, 90s, 2h30m or 7d.`)
}

/** Reads `25%` as 0.25. A bare number is out of `bareWhole`: 1 for a fraction, 100 for a percentage. */
export function parseShare(typed: string, bareWhole: 1 | 100): number {
  const [, digits, percent] = new RegExp(`^(${DECIMAL}) *(%?)$`).exec(typed.trim()) ?? []
  if (digits !== undefined) return Number(digits) / (percent ? 100 : bareWhole)
  throw invalid(`"${typed}" is not a share. Write it like 25% or ${0.25 * bareWhole}.`)
}

/** `512 B`, `1.5 KiB`, `64 MiB`. */
export function formatSize(sizeBytes: number): string {
  const text = bytes.format(Math.round(sizeBytes), { decimalPlaces: 1, unitSeparator: ' ' }) ?? '?'
  return text.replace(/([KMGTP])B$/, '$1iB')
}

/** `1,234,567`. Loading Intl for this would add tens of milliseconds to every command. */
export function formatCount(count: number): string {
  return String(Math.round(count)).replace(/\B(?=(\d{3})+$)/g, ',')
}

/** `1 segment`, `2 segments`. */
export function counted(count: number, noun: string, plural = `${noun}s`): string {
  return `${formatCount(count)} ${count === 1 ? noun : plural}`
}

/** A share from 0 to 1 as a percentage. Only nothing is `0%`, and only all is `100%`. */
export function formatShare(share: number): string {
  if (share > 0 && share < 0.005) return '<1%'
  if (share < 1 && share >= 0.995) return '>99%'
  return `${Math.round(share * 100)}%`
}

/** `40 ms`, `12 s`, `5 min`, `3 h`, `9 days`. */
export function formatDuration(ms: number): string {
  const seconds = ms / 1000
  if (seconds < 1) return `${Math.round(ms)} ms`
  if (seconds < 120) return `${Math.round(seconds)} s`
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`
  if (seconds < 172_800) return `${Math.round(seconds / 3600)} h`
  return `${Math.round(seconds / 86_400)} days`
}

/** `2025-03-09T14:05:09.120Z`. A time beyond what a Date can hold stays a number. */
export function formatTime(timeMs: number): string {
  return new Date(timeMs).toJSON() ?? `${timeMs} ms`
}
