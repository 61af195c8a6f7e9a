import t from 'tap'
import { parseMoment } from '#src/terminal/moments.js'

process.env.TZ = 'Europe/Berlin'
const NOW_MS = Date.parse('2025-03-09T23:30:00Z')

for (const [typed, expected] of Object.entries({
  now: '2025-03-09T23:30:00.000Z',
  '10 minutes ago': '2025-03-09T23:20:00.000Z',
  'an hour ago': '2025-03-09T22:30:00.000Z',
  '2h30m ago': '2025-03-09T21:00:00.000Z',
  '0:05': '2025-03-09T23:05:00.000Z',
  '14:05 UTC': '2025-03-09T14:05:00.000Z',
  'yesterday 2pm': '2025-03-09T13:00:00.000Z',
  'Today at 12:10 AM': '2025-03-09T23:10:00.000Z',
  '2024-07-01 14:05:09': '2024-07-01T12:05:09.000Z',
  '2024/7/1 14:05': '2024-07-01T12:05:00.000Z',
  '2024-07-01T14:05:09.123456Z': '2024-07-01T14:05:09.123Z',
  '2024-10-27 02:30+01:00': '2024-10-27T01:30:00.000Z',
  '2024-07-01T14:05:09-0330': '2024-07-01T17:35:09.000Z',
}))
  t.equal(parseMoment(typed, NOW_MS).toISOString(), expected, typed)

for (const [typed, message] of Object.entries({
  '': /not a time/,
  1041: /not a time/,
  '10m': /not a time/,
  '03/04/2025 14:05': /not a time/,
  '2025-02-30 14:05': /not a time/,
  '25:00': /not a time/,
  '14pm': /not a time/,
  '2 M ago': /not a duration/,
  yesterday: /whole day/,
  '2025-03-09': /whole day/,
  '2024-10-27 02:30': /came twice/,
  '2024-03-31 02:30': /was skipped/,
}))
  t.throws(() => parseMoment(typed, NOW_MS), { code: 'SEGSTORE_INVALID', message }, typed)
