// How items lie in the store: an entry each, in a table of their own, that expires when the item does.
//
//   value:  client's flags (u32 LE) | kept cas (f64 LE) | data
//
// An item's cas value is its entry's version, which cleaning and restarts keep. A touch writes a new version and yet
// must not change the cas value, so it keeps the old one in the header. Otherwise that field is 0.
import { INTERNAL_TABLE_PREFIX, type Bytes, type KeyState, type Reader, type Writer } from '../../store/engine.js'
import { UNCOMMITTED } from '../../store/read/reader.js'

export const ITEMS_TABLE = `${INTERNAL_TABLE_PREFIX}memcached`

const KEPT_CAS_AT = 4
const HEADER_BYTES = 12
const LONGEST_RELATIVE_SECONDS = 30 * 24 * 60 * 60

export interface Item {
  readonly flags: number
  readonly data: Buffer
  readonly cas: number
  /** 0 for never. */
  readonly expiresAtMs: number
}

/** An exptime is never (0), in the past (negative), seconds from now (up to 30 days), or else a Unix time. */
export function expiryOf(exptime: number, nowMs: number): number {
  if (exptime <= 0) return exptime === 0 ? 0 : nowMs
  return exptime > LONGEST_RELATIVE_SECONDS ? exptime * 1000 : nowMs + exptime * 1000
}

/** The engine takes a string as UTF-8, which leaves only ASCII as it came. */
const bytesOf = (key: string): Bytes => (/[\x80-\xff]/.test(key) ? Buffer.from(key, 'latin1') : key)

function decode(value: Buffer, { version, expiresAtMs }: KeyState): Item {
  const cas = value.readDoubleLE(KEPT_CAS_AT) || version
  return { flags: value.readUInt32LE(0), data: value.subarray(HEADER_BYTES), cas, expiresAtMs }
}

const UNKNOWN_STATE: KeyState = { version: 0, expiresAtMs: 0 }

/** Counts as a use, which eviction spares. The item's cas value costs a second look-up, so it is had only if asked for. */
export function readItem(reader: Reader, key: string, withCas: boolean): Item | undefined {
  const bytes = bytesOf(key)
  const state = withCas ? reader.locate(ITEMS_TABLE, bytes) : UNKNOWN_STATE
  const value = state && reader.get(ITEMS_TABLE, bytes)
  return value && decode(value, state)
}

/** A put copies its value, so most are built here and need no memory of their own. */
const scratch = Buffer.allocUnsafeSlow(64 * 1024)

/** One key's item, within one atomic write. */
export class ItemWriter {
  private readonly key: Bytes
  private written: KeyState | undefined

  constructor(
    private readonly writer: Writer,
    key: string,
    readonly nowMs: number,
  ) {
    this.key = bytesOf(key)
  }

  /** Of what has been written, once that is committed. 0 for an item that had expired already. */
  get cas(): number {
    return this.written?.version ?? 0
  }

  exists(): boolean {
    return this.writer.state(ITEMS_TABLE, this.key) !== undefined
  }

  read(): Item | undefined {
    const state = this.writer.state(ITEMS_TABLE, this.key)
    const value = state && this.writer.get(ITEMS_TABLE, this.key)
    return value && decode(value, state)
  }

  write(flags: number, data: Buffer, expiresAtMs: number, keptCas = 0): void {
    if (expiresAtMs !== 0 && expiresAtMs <= this.nowMs) return void this.delete()
    const valueBytes = HEADER_BYTES + data.length
    const value = valueBytes <= scratch.length ? scratch.subarray(0, valueBytes) : Buffer.allocUnsafe(valueBytes)
    value.writeUInt32LE(flags, 0)
    value.writeDoubleLE(keptCas, KEPT_CAS_AT)
    value.set(data, HEADER_BYTES)
    this.written = this.writer.put(ITEMS_TABLE, this.key, value, expiresAtMs === 0 ? undefined : { expiresAtMs })
  }

  /** Returns the item as it was. */
  touch(exptime: number): Item | undefined {
    const item = this.read()
    // The cas value of an item that is still queued is not known yet.
    if (item?.cas === UNCOMMITTED) this.writer.retryAfter()
    const expiresAtMs = expiryOf(exptime, this.nowMs)
    if (item && item.expiresAtMs !== expiresAtMs) this.write(item.flags, item.data, expiresAtMs, item.cas)
    return item
  }

  delete(): boolean {
    return this.writer.delete(ITEMS_TABLE, this.key)
  }
}
