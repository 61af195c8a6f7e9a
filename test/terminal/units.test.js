import t from 'tap'
import {
  counted,
  formatDuration,
  formatShare,
  formatSize,
  parseCount,
  parseDuration,
  parseShare,
  parseSize,
} from '#src/terminal/units.js'

t.test('sizes are read as people type them', async (t) => {
  const typed = ['4096', '0', '12B', '64k', '64K', '1MiB', '2 GB', '1.5g', '3Ti']
  t.same(typed.map(parseSize), [4096, 0, 12, 65_536, 65_536, 2 ** 20, 2 ** 31, 1.5 * 2 ** 30, 3 * 2 ** 40])
  for (const wrong of ['', 'k', '-1', '1.5', '1e3', '0x10', '12 cows', '1,5G', '9999p']) {
    t.throws(() => parseSize(wrong), { code: 'SEGSTORE_INVALID' }, `"${wrong}" is refused`)
  }
})

t.test('so are durations, shares and counts, and a bare number keeps its unit', async (t) => {
  const durations = { 90: 90_000, '.5': 500, '500ms': 500, '90s': 90_000, '2h30m': 9e6, '1.5 H': 54e5, '1w 1d': 6912e5 }
  for (const [typed, ms] of Object.entries(durations)) t.equal(parseDuration(typed, 1000), ms, typed)
  t.equal(parseDuration('90', 1), 90)
  for (const wrong of ['', 'h', '-5s', '2h30', '1M', '1:30', '5 parsecs', '1e3', '5s!']) {
    t.throws(() => parseDuration(wrong, 1), { code: 'SEGSTORE_INVALID' }, `"${wrong}" is refused`)
  }
  t.same(
    [parseShare('25%', 1), parseShare('0.25', 1), parseShare('25 %', 100), parseShare('25', 100)],
    Array(4).fill(0.25),
  )
  t.same(['7', '1,041', '1_000_000'].map(parseCount), [7, 1041, 1e6])
  for (const wrong of ['', '0,125', '1,5', '1.0', '-1']) t.throws(() => parseCount(wrong), { code: 'SEGSTORE_INVALID' })
})

t.test('what is printed can be typed', async (t) => {
  for (const size of [0, 1023, 1536, 2 ** 40]) t.equal(parseSize(formatSize(size)), size)
  for (const ms of [40, 12e3, 3e5, 108e5, 7776e5]) t.equal(parseDuration(formatDuration(ms), 1), ms)
})

t.test('figures are shown short, and never as more or less than all or nothing', async (t) => {
  t.same([0, 1023, 1536, 2 ** 26, 2 ** 40].map(formatSize), ['0 B', '1023 B', '1.5 KiB', '64 MiB', '1 TiB'])
  t.same([0, 0.001, 0.25, 0.999, 1].map(formatShare), ['0%', '<1%', '25%', '>99%', '100%'])
  t.same([40, 12e3, 3e5, 108e5, 7776e5].map(formatDuration), ['40 ms', '12 s', '5 min', '3 h', '9 days'])
  t.same([counted(1, 'key'), counted(1_234_567, 'entry', 'entries')], ['1 key', '1,234,567 entries'])
})
