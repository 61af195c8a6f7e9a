import { setTimeout as sleep } from 'node:timers/promises'
import { type Activity, activityBetween } from '../../tools/inspect/activity.js'
import { type Overview, readOverview } from '../../tools/inspect/overview.js'
import { safeJson } from '../../terminal/escape.js'
import { canDrawScreen, openScreen } from '../../terminal/screen.js'
import { screenSize } from '../../terminal/table.js'
import { defineCommand, DIRECTORY, integerOption, interruption, JSON_FLAG, secondsOption } from '../command.js'
import { type Shading, SHADING_OPTION, SHADINGS } from '../draw-map.js'
import { drawTop, LOG_HEADING, logLineOf, type Sample, TREND_COLUMNS } from '../draw-top.js'
import { reportDamage } from '../looking.js'
import { print } from '../output.js'

/** Each look costs the owner a copy of its usage table, so a large store is looked at less often. */
const LEAST_MS_PER_SEGMENT = 0.1
const CTRL_C = '\x03'

interface Watch {
  /** The last that was read. */
  overview: Overview
  intervalMs: number
  count: number
  signal: AbortSignal
}

async function* samples(watch: Watch): AsyncGenerator<Sample> {
  let readAtMs = performance.now()
  for (let taken = 0; taken < watch.count; taken++) {
    const { overview: before, intervalMs, signal } = watch
    const waitMs = Math.max(intervalMs, before.segments.length * LEAST_MS_PER_SEGMENT)
    await sleep(waitMs, undefined, { signal }).catch(() => {})
    if (signal.aborted) return
    const overview = (watch.overview = await readOverview(before.directory))
    const elapsedMs = performance.now() - readAtMs
    readAtMs += elapsedMs
    yield { timeMs: Date.now(), overview, activity: activityBetween(before, overview, elapsedMs) }
  }
}

async function showOnScreen(watch: Watch, shading: Shading): Promise<void> {
  const quit = new AbortController()
  watch.signal = AbortSignal.any([watch.signal, quit.signal])
  let history: Activity[] = [activityBetween(watch.overview, watch.overview, 0)]
  const draw = (): void => screen.draw(drawTop(watch.overview, history, shading, screenSize()))
  const screen = openScreen((key) => {
    if (key === 'q' || key === CTRL_C) quit.abort()
    shading = SHADINGS.find((name) => name[0] === key) ?? shading
    draw()
  }, draw)
  try {
    draw()
    for await (const { activity } of samples(watch)) {
      history = [...history, activity].slice(-TREND_COLUMNS)
      draw()
    }
  } finally {
    screen.close()
  }
}

function jsonLineOf({ timeMs, activity, overview }: Sample): string {
  const { space, keys, commit, owner, daemonPid, source, problems } = overview
  return safeJson({ timeMs, ...activity, ...space, keys, commit, owner, daemonPid, source, problems })
}

export default defineCommand({
  command: 'top <dir>',
  describe: 'Watch the writes, the cleaner and the map',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .options({
        interval: secondsOption('--interval', 'Time between looks (1s)', { min: 100, max: 3_600_000 }),
        count: integerOption('--count', 'Stop after this many intervals', { min: 1 }),
        by: SHADING_OPTION,
        json: { ...JSON_FLAG, describe: 'Print a line of JSON for each interval' },
      })
      .example('$0 top data', 'A live view; q ends it')
      .example('$0 top data --interval 1m >> rates.log', 'In a pipe or a file, a line for each interval'),
  handler: async ({ dir, interval = 1000, count = Infinity, by, json }) => {
    const watch = { signal: interruption(), overview: await readOverview(dir), intervalMs: interval, count }
    if (canDrawScreen() && !json) await showOnScreen(watch, by)
    else {
      if (!json) await print(LOG_HEADING)
      for await (const sample of samples(watch)) await print(json ? jsonLineOf(sample) : logLineOf(sample))
    }
    reportDamage(watch.overview.problems)
  },
})
