import bytes from 'bytes'
import { invalid } from '../errors.js'

/** Reads `4096`, `64k`, `1MiB` or `2 GB`. Every unit is a power of 1,024. */
export function parseSize(typed: string): number {
  const match = /^(?:(\d+) *b?|(\d+(?:\.\d+)?) *([kmgtp])(?:i?b|i)?)$/i.exec(typed.trim())
  const size = match && (match[1] ? Number(match[1]) : bytes.parse(`${match[2]}${match[3]}b`))
  if (size === null || !Number.isSafeInteger(size)) {
    throw invalid(`"${typed}" is not a size. Write it like 4096, 64k, 1MiB or "2 GB".`)
  }
  return size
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
