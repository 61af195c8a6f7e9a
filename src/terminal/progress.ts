import { createRequire } from 'node:module'
import type * as CliProgress from 'cli-progress'
import { formatCount, formatSize } from './units.js'

export interface Progress {
  /** Cheap enough to call for every item. Without a total there is a count and no bar. */
  update(done: number, total?: number): void
  /** Erases the bar. Call it before printing anything else. */
  stop(): void
}

const BAR_COLUMNS = 24
const REDRAW_MS = 100

/** A progress bar on standard error, if that is a terminal. `unit` is 'bytes', or a plural noun such as 'keys'. */
export function startProgress(label: string, unit = 'bytes'): Progress {
  if (!process.stderr.isTTY || process.env.TERM === 'dumb') return { update() {}, stop() {} }
  const { SingleBar, Format } = createRequire(import.meta.url)('cli-progress') as typeof CliProgress
  const amount = (count: number): string => (unit === 'bytes' ? formatSize(count) : `${formatCount(count)} ${unit}`)
  let state = { done: 0, total: 0 }
  const bar = new SingleBar({
    stream: process.stderr,
    barsize: BAR_COLUMNS,
    barCompleteChar: '█',
    barIncompleteChar: '░',
    clearOnComplete: true,
    // Otherwise the bar turns the terminal's wrapping off, and a killed process would leave it so.
    linewrap: true,
    format: (options) => {
      const { done, total } = state
      if (total === 0) return `${label} ${amount(done)}`
      return `${label} ${Format.BarFormat(Math.min(1, done / total), options)} ${amount(done)} of ${amount(total)}`
    },
  })
  bar.start(1, 0)
  let drawnAtMs = 0
  return {
    update(done, total = state.total) {
      state = { done, total }
      // The bar's own timer does not fire during synchronous work.
      if (performance.now() - drawnAtMs < REDRAW_MS) return
      drawnAtMs = performance.now()
      bar.render()
    },
    stop: () => bar.stop(),
  }
}
