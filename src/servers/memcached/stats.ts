import type { Engine } from '../../store/engine.js'
import { ITEMS_TABLE } from './items.js'
import { type Figures, PROTOCOL_VERSION, type Replies } from './request.js'

/** Named as in the protocol, but for `store_errors`. They count from the start of the server, or from `stats reset`. */
const ZEROED = {
  total_connections: 0,
  rejected_connections: 0,
  total_items: 0,
  cmd_set: 0,
  cmd_flush: 0,
  get_hits: 0,
  get_misses: 0,
  delete_hits: 0,
  delete_misses: 0,
  incr_hits: 0,
  incr_misses: 0,
  decr_hits: 0,
  decr_misses: 0,
  cas_hits: 0,
  cas_misses: 0,
  cas_badval: 0,
  touch_hits: 0,
  touch_misses: 0,
  store_too_large: 0,
  store_errors: 0,
  bytes_read: 0,
  bytes_written: 0,
}

export type Counters = typeof ZEROED

export interface Limits {
  readonly maxValueBytes: number
  readonly maxConnections: number
}

/** The `stats` command. */
export class Stats {
  readonly counters: Counters = { ...ZEROED }
  private readonly startedAtMs = performance.now()
  private evictedAtReset = 0

  constructor(
    private readonly engine: Engine,
    private readonly limits: Limits,
    private readonly connections: { readonly size: number },
  ) {}

  reply(group: string, replies: Replies): string {
    const { maxConnections, maxValueBytes } = this.limits
    switch (group) {
      case '':
        return replies.figures(this.general())
      case 'settings':
        return replies.figures({
          maxbytes: this.capBytes,
          evictions: 'on',
          maxconns: maxConnections,
          item_size_max: maxValueBytes,
          cas_enabled: 'yes',
        })
      // Monitors ask for these. They describe slab classes, of which there are none.
      case 'items':
      case 'sizes':
      case 'cachedump':
        return replies.figures({})
      case 'slabs':
        return replies.figures({ active_slabs: 0, total_malloced: 0 })
      case 'reset':
        Object.assign(this.counters, ZEROED)
        this.evictedAtReset = this.engine.owner?.room.eviction.evictedKeys ?? 0
        return replies.outcome({ status: 'reset' })
      default:
        return replies.outcome({ status: 'unknown' })
    }
  }

  /** 0 for none. `segstore resize` may change it at any time. */
  private get capBytes(): number {
    return this.engine.log.settings.maxBytes ?? 0
  }

  private general(): Figures {
    const { engine, counters, limits } = this
    const table = engine.owner!.tableSizes().find(({ name }) => name === ITEMS_TABLE)
    const { user, system } = process.cpuUsage()
    return {
      pid: process.pid,
      uptime: Math.floor((performance.now() - this.startedAtMs) / 1000),
      time: Math.floor(engine.nowMs() / 1000),
      version: PROTOCOL_VERSION,
      implementation: 'segstore',
      pointer_size: 64,
      rusage_user: (user / 1e6).toFixed(6),
      rusage_system: (system / 1e6).toFixed(6),
      threads: 1,
      max_connections: limits.maxConnections,
      curr_connections: this.connections.size,
      curr_items: table?.keys ?? 0,
      bytes: table?.liveBytes ?? 0,
      limit_maxbytes: this.capBytes,
      evictions: (engine.owner?.room.eviction.evictedKeys ?? 0) - this.evictedAtReset,
      cmd_get: counters.get_hits + counters.get_misses,
      cmd_touch: counters.touch_hits + counters.touch_misses,
      ...counters,
    }
  }
}
