import t from 'tap'
import { parseFlags } from '#daemon/flags.js'
import { Ledger } from '#daemon/ledger.js'
import { attach } from '#daemon/link.js'
import { Log } from '#daemon/log.js'
import { Work } from '#daemon/work.js'
import { openUncleaned } from '../support/daemon.js'
import { scratch } from '../support/scratch.js'

const WAKES = 100
const STATS_INTERVAL_MS = 100

t.test('a daemon that is woken often asks for the figures seldom, but always before a long sleep', async (t) => {
  const directory = scratch()
  const application = await openUncleaned(directory)
  const stopping = new AbortController()
  const link = await attach(directory, false, stopping.signal)
  t.teardown(() => link.close().then(() => application.close()))

  const sleeps = []
  let hasAsked = false
  const stats = () => ((hasAsked = true), link.stats())
  link.calls.segwait = async (timeoutMs) => {
    if (sleeps.push({ timeoutMs, hasAsked }) === WAKES) stopping.abort()
    hasAsked = false
    return { timedOut: false }
  }
  const flags = parseFlags(['--foreground', '--load', '0', directory])
  const log = new Log(directory, flags)
  const startMs = performance.now()
  await new Work(directory, flags, log, new Ledger(log)).watch({ ...link, stats })
  const intervals = (performance.now() - startMs) / STATS_INTERVAL_MS

  t.equal(sleeps.length, WAKES)
  t.ok(sleeps.filter((sleep) => sleep.hasAsked).length <= 1 + intervals)
  t.ok(sleeps.every((sleep) => sleep.timeoutMs === (sleep.hasAsked ? flags.timeoutMs : STATS_INTERVAL_MS)))
})
