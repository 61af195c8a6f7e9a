import { setMaxListeners } from 'node:events'
import debug from 'debug'
import { EXIT_FAILED, EXIT_USAGE, UsageError } from '../src/cli/failure.js'
import { ioError, messageOf } from '../src/errors.js'
import { escapeControls } from '../src/terminal/escape.js'
import { announceStart, beginDetached, isDetached, startDetached } from './detach.js'
import { type Flags, parseFlags } from './flags.js'
import { Keeper } from './keeper.js'
import { appendToLogFile, Log } from './log.js'
import { RateLimit } from './rate-limit.js'

/** Supervisors often signal a process and then its group. Only a later signal means "at once". */
const REPEATED_SIGNAL_MS = 1000
const TRACING_DEBUG_LEVEL = 3

export async function runCommandLine(words: string[]): Promise<void> {
  // The reader of the log may go away. Cleaning goes on.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {})
  try {
    const flags = parseFlags(words)
    if (!flags) return
    if (isDetached) beginDetached()
    process.exitCode = await (flags.foreground || isDetached ? serve(flags) : startDetached())
  } catch (error) {
    const complaint = `segstore-cleanerd: ${escapeControls(messageOf(error))}\n`
    process.stderr.write(complaint)
    Log.echo?.(complaint)
    announceStart((process.exitCode = error instanceof UsageError ? EXIT_USAGE : EXIT_FAILED))
  }
}

/** Resolves to the exit status. */
async function serve(flags: Flags): Promise<number> {
  if (flags.debugLevel >= TRACING_DEBUG_LEVEL) debug.enable('segstore:*')
  if (flags.logFile !== undefined) checkWritable(flags.logFile, flags.directories)
  const stop = stopSignal(flags)
  const rateLimit = flags.maxBytesPerSecond === undefined ? undefined : new RateLimit(flags.maxBytesPerSecond)
  const keepers = flags.directories.map((directory) => new Keeper(directory, flags, stop, rateLimit))
  const active = new Set<Keeper>()
  const afterObserving = (action: (keeper: Keeper) => void) => (): void =>
    active.forEach((keeper) => void keeper.observe().then(() => action(keeper)))
  process.on(
    'SIGUSR1',
    afterObserving(({ ledger }) => ledger.report()),
  )
  process.on(
    'SIGUSR2',
    afterObserving(({ ledger }) => ledger.reset()),
  )
  const metricsAddress = await startMetrics(flags, active)

  const takings = keepers.map((keeper) => keeper.takeOn())
  const runs = keepers.map(async (keeper, at) => {
    if (!(await takings[at])) return false
    if (metricsAddress) {
      keeper.log.write('info', 'metrics', `Metrics are at http://${metricsAddress}/metrics.`, {
        address: metricsAddress,
      })
    }
    active.add(keeper)
    return keeper.run().finally(() => active.delete(keeper))
  })
  // An open store does not keep a process alive.
  const staying = setInterval(() => {}, 2 ** 30)
  try {
    announceStart((await Promise.all(takings)).every(Boolean) ? 0 : EXIT_FAILED)
    return (await Promise.all(runs)).every(Boolean) ? 0 : EXIT_FAILED
  } finally {
    clearInterval(staying)
    if (flags.child) process.stdin.destroy()
  }
}

function stopSignal({ child }: Flags): AbortSignal {
  const stopping = new AbortController()
  setMaxListeners(0, stopping.signal)
  let firstAtMs: number | undefined
  const stop = (): void => {
    firstAtMs ??= performance.now()
    if (performance.now() - firstAtMs > REPEATED_SIGNAL_MS) process.exit(EXIT_FAILED)
    stopping.abort()
  }
  for (const name of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(name, stop)
  if (child)
    process.stdin
      .on('error', () => {})
      .on('close', () => stopping.abort())
      .resume()
  return stopping.signal
}

async function startMetrics({ metrics }: Flags, keepers: Set<Keeper>): Promise<string | undefined> {
  if (!metrics) return undefined
  const { serveMetrics } = await import('./metrics.js')
  return serveMetrics(metrics, () => Promise.all([...keepers].map((keeper) => keeper.reading())))
}

function checkWritable(logFile: string, directories: string[]): void {
  try {
    appendToLogFile(logFile, '', directories)
  } catch (error) {
    throw ioError(error, 'open the log file', 'Check the path of --log-file.')
  }
}
