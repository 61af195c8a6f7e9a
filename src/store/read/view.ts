import { closedError } from '../../errors.js'
import type { Stamp } from '../../format/stamp.js'
import { type Bytes, ForwardingReader, type Reader, type TableName } from './reader.js'

/** What a view is made of. */
export interface ViewSource {
  /** For a synchronous read of the key. */
  reader(table?: TableName, key?: Bytes): Reader
  reading<T>(reads: () => T): Promise<T>
  lastChange(): Stamp
  close(): void
}

/** A fixed state, as of the call that made it. It pins what is overwritten while it is open, so it must be closed. */
export class View extends ForwardingReader {
  private isClosed = false

  constructor(private readonly origin: ViewSource) {
    super()
  }

  /** Runs reads of the view once the calls before it are done, and again if they needed an archived value. */
  reading<T>(reads: (reader: Reader) => T): Promise<T> {
    return this.origin.reading(() => reads(this))
  }

  /** The newest commit of a user's that the view shows. Call it inside `reading`. */
  lastChange(): Stamp {
    return this.origin.lastChange()
  }

  close(): void {
    if (!this.isClosed) this.origin.close()
    this.isClosed = true
  }

  protected source(table?: TableName, key?: Bytes): Reader {
    if (this.isClosed) throw closedError('The snapshot or iterator is closed. Open a new one.')
    return this.origin.reader(table, key)
  }
}
