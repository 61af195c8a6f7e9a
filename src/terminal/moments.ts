import { invalid, type SegstoreError } from '../errors.js'
import { parseDuration } from './units.js'

const DAY = String.raw`(?:(?<year>\d{4})[-/](?<month>\d\d?)[-/](?<day>\d\d?)|(?<word>today|yesterday))`
const TIME = String.raw`(?<hour>\d\d?)(?::(?<minute>\d\d)(?::(?<second>\d\d)(?:[.,](?<fraction>\d+))?)?|(?= *[ap]m)) *(?<half>[ap]m)?`
const ZONE = String.raw`(?<zone>z|utc|gmt|(?<sign>[+-])(?<zoneHours>[01]\d)(?::?(?<zoneMinutes>[0-5]\d))?)`
const MOMENT = new RegExp(`^(?:${DAY}(?:t| +at +|,? +|$))?(?:${TIME} *${ZONE}?)?$`, 'i')
const HOUR_MS = 3_600_000

/**
 * Reads `10 minutes ago`, `14:05`, `yesterday 2pm`, `2025-03-09 14:05:09` or ISO 8601. Without a zone, the time is local.
 * What could mean two moments is refused, since a restore to the wrong one looks just as good.
 */
export function parseMoment(typed: string, nowMs = Date.now()): Date {
  const text = typed.trim()
  if (/^now$/i.test(text)) return new Date(nowMs)
  const ago = /^(.*[a-z]) +ago$/i.exec(text)
  if (ago) return new Date(nowMs - parseDuration(ago[1].replace(/^an? /i, '1 '), 1))
  const parts = text ? (MOMENT.exec(text)?.groups as Record<string, string | undefined> | undefined) : undefined
  if (!parts) throw notAMoment(typed)
  const { word, half, zone, sign, zoneHours = 0, zoneMinutes = 0, fraction = '' } = parts
  if (parts.hour === undefined) throw invalid(`"${typed}" is a whole day. Add a time, as in "${text} 14:05".`)
  const offsetMs = (sign === '-' ? -1 : 1) * (Number(zoneHours) + Number(zoneMinutes) / 60) * HOUR_MS
  // A reading of a clock is held as the moment at which UTC's shows it.
  const readingAt = (timeMs: number): number =>
    timeMs + (zone ? offsetMs : -new Date(timeMs).getTimezoneOffset() * 60_000)
  const daysBack = word?.toLowerCase() === 'yesterday' ? 1 : 0
  const date = parts.year
    ? [parts.year, parts.month!, parts.day!].map((part) => part.padStart(2, '0')).join('-')
    : new Date(readingAt(nowMs) - daysBack * 24 * HOUR_MS).toISOString().slice(0, 10)
  const hour = half ? (Number(parts.hour) % 12) + (/p/i.test(half) ? 12 : 0) : Number(parts.hour)
  const time = [hour, parts.minute ?? 0, parts.second ?? 0].map((part) => String(part).padStart(2, '0')).join(':')
  const spelled = `${date}T${time}.${fraction.padEnd(3, '0').slice(0, 3)}Z`
  const reading = new Date(spelled)
  if (reading.toJSON() !== spelled || (half && Number(parts.hour) > 12)) throw notAMoment(typed)

  const readingMs = reading.getTime()
  const nearbyMs = [-24, 24].map((hours) => readingMs + hours * HOUR_MS)
  const guesses = new Set(nearbyMs.map((nearMs) => readingMs - (readingAt(nearMs) - nearMs)))
  const moments = [...guesses].filter((timeMs) => readingAt(timeMs) === readingMs)
  if (moments.length === 1) return new Date(moments[0])
  const problem = moments.length === 0 ? 'was skipped' : 'came twice'
  throw invalid(`"${typed}" ${problem} when the clocks were changed. Add a zone, such as Z or +01:00.`)
}

const notAMoment = (typed: string): SegstoreError =>
  invalid(`"${typed}" is not a time. Write it like "10 minutes ago", 14:05, "yesterday 2pm" or 2025-03-09T14:05:09Z.`)
