import { ANSWER_TIMEOUT_MS, ControlClient } from '../../control/client.js'
import { clearTimeout, setImmediate, setTimeout } from '../../io/timers.js'
import type { Log } from '../../log/log.js'

/** Asks the owner to keep what a read-only store's fixed views need. Each view has a connection, and ends with it. */
export class ReaderPins {
  private readonly clients = new Set<ControlClient>()
  private isClosed = false

  /** Gives what lets go of the pin, or undefined if no owner can be asked. */
  async pin(log: () => Log): Promise<(() => void) | undefined> {
    const client = await ControlClient.connect(log().directory, { timeoutMs: ANSWER_TIMEOUT_MS }).catch(() => undefined)
    if (!client) return undefined
    const release = (): void => client.close()
    this.clients.add(client)
    client.gone.addEventListener('abort', () => this.clients.delete(client))
    if (this.isClosed) release()
    const timer = setTimeout(release, ANSWER_TIMEOUT_MS)
    try {
      await client.call('pin')
    } catch {
      release()
      return undefined
    } finally {
      clearTimeout(timer)
    }
    client.sendHeartbeats()
    // By the next turn the view has been taken, and it cannot need what users write to later segments.
    setImmediate(() => void client.call('pin', log().nextSegmentId).catch(() => {}))
    return release
  }

  close(): void {
    this.isClosed = true
    for (const client of this.clients) client.close()
  }
}
