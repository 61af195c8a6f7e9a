import { createServer } from 'node:http'
import { collectDefaultMetrics, Counter, Gauge, Registry } from 'prom-client'
import { listen, type Endpoint } from '../src/servers/listen.js'
import type { StoreStats } from '../src/store/engine.js'
import type { Report } from './tally.js'

const MAX_CONNECTIONS = 64
const CLIENT_TIMEOUT_MS = 10_000

export interface Reading {
  store: string
  attached: boolean
  /** Since the daemon started: SIGUSR2 leaves it alone. */
  report: Report
  stats?: StoreStats
}

/** Names that end in _total are counters, and the rest gauges. */
const METRICS: [name: string, help: string, value: (reading: Reading) => number | null | undefined][] = [
  ['cleaner_attached', 'Whether the daemon can reach the store.', ({ attached }) => Number(attached)],
  ['cleaner_passes_total', 'Cleaning passes.', ({ report }) => report.passes],
  ['cleaner_segments_cleaned_total', 'Segments freed.', ({ report }) => report.segmentsCleaned],
  ['cleaner_segments_empty_total', 'Segments freed with nothing to move.', ({ report }) => report.segmentsEmpty],
  ['cleaner_segment_errors_total', 'Segments that could not be cleaned.', ({ report }) => report.segmentsInError],
  ['cleaner_moved_bytes_total', 'Live bytes moved.', ({ report }) => report.movedBytes],
  ['cleaner_freed_bytes_total', 'Bytes of freed slots, less those moved.', ({ report }) => report.freedBytes],
  ['cleaner_victim_live_ratio', 'Mean live share of the segments freed.', ({ report }) => report.liveShareMean],
  ['write_amplification', 'Bytes written to disk for each user byte.', ({ report }) => report.writeAmplification],
  ['keys', 'Keys in the store.', ({ stats }) => stats?.keys],
  ['live_bytes', 'Bytes of current entries.', ({ stats }) => stats?.liveBytes],
  ['dead_bytes', 'Bytes that cleaning can get back.', ({ stats }) => stats?.deadBytes],
  ['disk_bytes', "Size of the store's files.", ({ stats }) => stats?.diskBytes],
  ['user_written_bytes_total', 'Bytes written by users, ever.', ({ stats }) => stats?.userBytesWritten],
  ['disk_written_bytes_total', 'Bytes written to disk, ever.', ({ stats }) => stats?.diskBytesWritten],
  ['history_bytes', 'Bytes of old versions that history keeps.', ({ stats }) => stats?.historyBytes],
  ['cache_hits_total', "Values that the owner's cache had.", ({ stats }) => stats?.cacheHits],
  ['cache_misses_total', "Values that the owner's cache had not.", ({ stats }) => stats?.cacheMisses],
  ['evictions_total', 'Keys evicted.', ({ stats }) => stats?.evictions],
  ['expiries_total', 'Keys removed because they expired.', ({ stats }) => stats?.expiries],
  ['conflicts_total', "Tries of the owner's transactions that were repeated.", ({ stats }) => stats?.conflicts],
  ['stalls_total', 'Waits of calls for room, the cleaner or the archive.', ({ stats }) => stats?.stalls],
  ['stall_seconds_total', 'Time of those waits.', ({ stats }) => stats && stats.stallMs / 1000],
  ['syncs_total', 'Syncs of the log.', ({ stats }) => stats?.syncs],
  ['sync_seconds_total', 'Time of those syncs.', ({ stats }) => stats && stats.syncMs / 1000],
  ['owner_changes_total', 'New owners since the present one opened the store.', ({ stats }) => stats?.ownerChanges],
]

/** Serves Prometheus text at /metrics until the process ends. Resolves to `host:port`. */
export async function serveMetrics(endpoint: Endpoint, read: () => Promise<Reading[]>): Promise<string> {
  const registry = new Registry()
  collectDefaultMetrics({ register: registry })
  const metrics = METRICS.map(([name, help, value]) => {
    const options = { name: `segstore_${name}`, help, labelNames: ['store'], registers: [registry] }
    return { metric: name.endsWith('_total') ? new Counter(options) : new Gauge(options), value }
  })

  async function scrape(): Promise<string> {
    const readings = await read()
    for (const { metric, value } of metrics) {
      metric.reset()
      for (const reading of readings) {
        const figure = value(reading)
        if (typeof figure === 'number') metric.inc({ store: reading.store }, figure)
      }
    }
    return registry.metrics()
  }

  const server = createServer((request, response) => {
    if (request.url?.split('?')[0] !== '/metrics') return void response.writeHead(404).end('See /metrics.\n')
    if (request.method !== 'GET' && request.method !== 'HEAD') {
      return void response.writeHead(405, { allow: 'GET, HEAD' }).end()
    }
    scrape().then(
      (text) => response.writeHead(200, { 'content-type': registry.contentType }).end(text),
      () => response.writeHead(500).end(),
    )
  })
  server.maxConnections = MAX_CONNECTIONS
  server.setTimeout(CLIENT_TIMEOUT_MS)
  server.on('connection', (socket) => socket.unref())
  return listen(server.unref(), endpoint)
}
