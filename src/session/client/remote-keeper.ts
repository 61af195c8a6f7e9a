import { ANSWER_TIMEOUT_MS, ControlClient } from '../../control/client.js'
import type { Sockets } from '../../control/sockets.js'
import type { Keeper } from '../../store/history/horizon.js'

/** A connection of its own, since a question about the next commit may wait at the owner for any time. */
export async function remoteKeeper(directory: string, { dial }: Sockets): Promise<Keeper | undefined> {
  const client = await ControlClient.connect(directory, { dial, timeoutMs: ANSWER_TIMEOUT_MS }).catch(() => undefined)
  client?.sendHeartbeats()
  return (
    client && {
      gone: client.gone,
      keepAfter: (commit) => client.call('keepChanges', commit),
      durable: (commit) => client.call('durable', commit),
      close: () => client.close(),
    }
  )
}
