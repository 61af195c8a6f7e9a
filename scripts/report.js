// What the benchmarks print with: Markdown tables and SVG charts. The charts follow the reader's light or dark theme.

const COLOURS = ['#0072b2', '#e69f00', '#009e73', '#cc79a7', '#56b4e9', '#d55e00'] // apart for colour-blind readers too
const WIDTH = 760
const PLOT_TOP = 64
const CHARACTER_WIDTH = 7
const STYLE =
  'text{font:12px system-ui,sans-serif;fill:#24292f}.title{font-size:15px;font-weight:600}' +
  '.page{fill:#fff}.grid{stroke:#d0d7de}' +
  '@media(prefers-color-scheme:dark){text{fill:#e6edf3}.page{fill:#0d1117}.grid{stroke:#30363d}}'

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b)
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2
}

/** The value that `share` of a typed array's values do not exceed. */
export const percentile = (values, share) => values.toSorted()[Math.max(0, Math.ceil(values.length * share) - 1)]

/** Three significant digits: 0.0123, 45.6, 789k, 1.23M. */
export function compact(value) {
  const rounded = Number(value.toPrecision(3))
  const [scale, suffix] = Math.abs(rounded) >= 1e6 ? [1e6, 'M'] : Math.abs(rounded) >= 1e3 ? [1e3, 'k'] : [1, '']
  return `${Number((rounded / scale).toPrecision(3))}${suffix}`
}

/** The first row is the header. The first column is set left and the others right. */
export function markdownTable(rows) {
  const cells = rows.map((row) => row.map(String))
  const widths = cells[0].map((_, column) => Math.max(3, ...cells.map((row) => row[column].length)))
  const rule = widths.map((width, column) => '-'.repeat(width - 1) + (column ? ':' : '-'))
  const pad = (cell, column) => (column ? cell.padStart(widths[column]) : cell.padEnd(widths[column]))
  return [cells[0], rule, ...cells.slice(1)].map((row) => `| ${row.map(pad).join(' | ')} |`).join('\n')
}

/**
 * Horizontal bars: a group for each label, in it a bar for each of `series: [{ name, values }]`. Groups may differ in
 * unit, so each is scaled to its own longest bar. A missing value leaves a gap.
 */
export function barChart({ title, labels, series, format = compact }) {
  const barHeight = 14
  const groupHeight = (series.length + 1) * barHeight
  const left = 28 + CHARACTER_WIDTH * Math.max(...labels.map((label) => label.length))
  const marks = labels.flatMap((label, group) => {
    const top = PLOT_TOP + group * groupHeight
    const longest = Math.max(...series.map(({ values }) => values[group] ?? 0)) || 1
    const bars = series.map(({ values }, index) => {
      if (values[group] === undefined) return ''
      const [y, length] = [top + index * barHeight, ((WIDTH - left - 70) * values[group]) / longest]
      return box(left, y, length, barHeight - 2, index) + text(left + length + 6, y + 10, format(values[group]))
    })
    return [text(left - 10, top + (series.length * barHeight) / 2 + 3, label, 'end'), ...bars]
  })
  return page(title, series, PLOT_TOP + labels.length * groupHeight, marks)
}

/** A line for each of `series: [{ name, values }]`, over evenly spaced labels. The vertical axis starts at zero. */
export function lineChart({ title, labels, series, xLabel = '', format = compact }) {
  const [left, right, bottom] = [60, WIDTH - 40, 340]
  const highest = Math.max(...series.flatMap(({ values }) => values)) || 1
  const magnitude = 10 ** Math.floor(Math.log10(highest / 6))
  const step = magnitude * [1, 2, 5, 10].find((factor) => factor * magnitude * 6 >= highest)
  const steps = Math.ceil(highest / step)
  const xOf = (index) => round(left + ((right - left) * index) / Math.max(1, labels.length - 1))
  const yOf = (value) => round(bottom - ((bottom - PLOT_TOP) * value) / (steps * step))
  const grid = Array.from({ length: steps + 1 }, (_, index) => {
    const y = yOf(index * step)
    return `<path class="grid" d="M${left} ${y}H${right}"/>` + text(left - 8, y + 4, format(index * step), 'end')
  })
  const lines = series.map(({ values }, index) => {
    const points = values.map((value, at) => `${xOf(at)},${yOf(value)}`).join(' ')
    const dots = values.map((value, at) => box(xOf(at) - 3, yOf(value) - 3, 6, 6, index)).join('')
    return `<polyline points="${points}" fill="none" stroke="${colour(index)}" stroke-width="2"/>${dots}`
  })
  const axis = labels.map((label, index) => text(xOf(index), bottom + 18, label, 'middle'))
  return page(title, series, bottom + 52, [...grid, ...lines, ...axis, text(WIDTH / 2, bottom + 38, xLabel, 'middle')])
}

function page(title, series, height, marks) {
  let x = 16
  const legend = series.map(({ name }, index) => {
    const mark = box(x, 36, 10, 10, index) + text(x + 14, 45, name)
    x += 30 + CHARACTER_WIDTH * name.length
    return mark
  })
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" viewBox="0 0 ${WIDTH} ${height}" role="img">`,
    `<title>${escape(title)}</title><style>${STYLE}</style><rect class="page" width="100%" height="100%"/>`,
    `<text class="title" x="16" y="24">${escape(title)}</text>`,
    ...legend,
    ...marks.filter(Boolean),
    '</svg>\n',
  ].join('\n')
}

const round = (value) => Math.round(value * 10) / 10
const colour = (index) => COLOURS[index % COLOURS.length]
const escape = (value) => String(value).replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`)
const text = (x, y, content, anchor = 'start') =>
  `<text x="${round(x)}" y="${round(y)}" text-anchor="${anchor}">${escape(content)}</text>`
const box = (x, y, width, height, index) =>
  `<rect x="${round(x)}" y="${round(y)}" width="${round(width)}" height="${height}" fill="${colour(index)}"/>`
