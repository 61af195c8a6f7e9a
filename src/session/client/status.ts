import { ANSWER_TIMEOUT_MS, ControlClient } from '../../control/client.js'
import type { OwnerStatus } from '../../control/protocol.js'
import { hasCode } from '../../errors.js'
import { abortAfter } from '../../io/timers.js'

/** What the store's owner says of itself. Undefined if there is none, or it is stopped or another user's. */
export async function ownerStatus(directory: string): Promise<OwnerStatus | undefined> {
  let client: ControlClient | undefined
  try {
    client = await ControlClient.connect(directory, { signal: abortAfter(ANSWER_TIMEOUT_MS) })
    return await client?.call('status')
  } catch (error) {
    if (hasCode(error, 'SEGSTORE_CLOSED', 'SEGSTORE_IO', 'SEGSTORE_VERSION')) return undefined
    throw error
  } finally {
    client?.close()
  }
}
