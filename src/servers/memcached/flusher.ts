import { INTERNAL_TABLE_PREFIX, type Engine, type Writer } from '../../store/engine.js'
import { expiryOf, ITEMS_TABLE } from './items.js'

/** Apart from the items, so that it is never evicted. */
const DEADLINE_TABLE = `${INTERNAL_TABLE_PREFIX}flush_all`
const DEADLINE_KEY = 'due'

/** `flush_all`. A delayed one is saved, so that it outlasts a restart, and is carried out by the first command after it. */
export class Flusher {
  private dueAtMs = Infinity
  private running: Promise<void> | undefined

  private constructor(private readonly engine: Engine) {}

  static async load(engine: Engine): Promise<Flusher> {
    const flusher = new Flusher(engine)
    const saved = await engine.reading((reader) => reader.get(DEADLINE_TABLE, DEADLINE_KEY))
    if (saved) flusher.dueAtMs = Number(saved.toString())
    return flusher
  }

  /** Takes the place of any flush that is waiting. */
  async flush(exptime: number): Promise<void> {
    const nowMs = this.engine.nowMs()
    const dueAtMs = expiryOf(exptime, nowMs)
    if (dueAtMs > nowMs) await this.engine.write((writer) => writer.put(DEADLINE_TABLE, DEADLINE_KEY, String(dueAtMs)))
    else await this.engine.write(flushNow)
    this.dueAtMs = dueAtMs > nowMs ? dueAtMs : Infinity
  }

  /** If a delayed flush is due, gives what a command must wait for. */
  catchUp(): Promise<void> | undefined {
    if (this.dueAtMs === Infinity || this.dueAtMs > this.engine.nowMs()) return undefined
    return (this.running ??= this.flush(0).finally(() => (this.running = undefined)))
  }
}

function flushNow(writer: Writer): void {
  writer.clear(ITEMS_TABLE)
  writer.delete(DEADLINE_TABLE, DEADLINE_KEY)
}
