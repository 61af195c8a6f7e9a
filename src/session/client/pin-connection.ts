import { ANSWER_TIMEOUT_MS, ControlClient } from '../../control/client.js'
import { clearTimeout, setTimeout } from '../../io/timers.js'
import type { SendPin } from '../../store/follower/view-pin.js'

/** A read-only store's connection to the owner. It lasts only as long as the store's pin. */
export class PinConnection {
  private connecting: Promise<ControlClient | undefined> | undefined

  constructor(
    private readonly directory: string,
    private readonly onLost: () => void,
  ) {}

  readonly send: SendPin = async (needs) => {
    if (!needs) this.close()
    const client = needs && (await (this.connecting ??= this.connect()))
    if (!client) return false
    const timer = setTimeout(() => client.close(), ANSWER_TIMEOUT_MS)
    const call = client.call('pin', needs.commit, needs.belowId).finally(() => clearTimeout(timer))
    return call.then(
      () => true,
      () => false,
    )
  }

  close(): void {
    void this.connecting?.then((client) => client?.close())
    this.connecting = undefined
  }

  private connect(): Promise<ControlClient | undefined> {
    const lose = (): void => {
      if (this.connecting !== connecting) return
      this.connecting = undefined
      this.onLost()
    }
    const connecting: Promise<ControlClient | undefined> = ControlClient.connect(this.directory, {
      timeoutMs: ANSWER_TIMEOUT_MS,
    })
      .catch(() => undefined)
      .then((client) => {
        if (!client || client.gone.aborted) lose()
        client?.sendHeartbeats()
        client?.gone.addEventListener('abort', lose)
        return client
      })
    return connecting
  }
}
