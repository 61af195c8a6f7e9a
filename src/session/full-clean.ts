// What `clean` means to a user: the local segments and the archive, in the owner or through its socket.
import { clean, type CleanReport, type CleanRequest } from '../cleaner/clean.js'
import type { ControlClient } from '../control/client.js'
import type { Tidied } from '../control/protocol.js'
import { RemoteCalls } from '../control/remote-calls.js'

/** Cleans here, then in the archive, and then gives back the slots that uploads have freed. */
export async function cleanFully(
  cleanLocally: () => Promise<CleanReport>,
  tidyArchive: () => Promise<Tidied | null>,
  { dryRun, shard, signal }: CleanRequest,
): Promise<CleanReport> {
  const first = await cleanLocally()
  if (dryRun || shard !== undefined || signal?.aborted) return first
  const tidied = await tidyArchive()
  if (!tidied) return first
  const last = await cleanLocally()
  return {
    ...first,
    segmentsCleaned: first.segmentsCleaned + tidied.segmentsCleaned + last.segmentsCleaned,
    movedBytes: first.movedBytes + tidied.movedBytes + last.movedBytes,
    freedBytes: Math.max(0, first.diskBytesBefore - last.diskBytesAfter),
    diskBytesAfter: last.diskBytesAfter,
  }
}

/** The owner does the transfers, with its own credentials. It stops them when this client hangs up. */
export async function cleanThrough(client: ControlClient, request: CleanRequest): Promise<CleanReport> {
  if (!request.dryRun) await client.call('swept')
  const calls = new RemoteCalls(client)
  const tidyArchive = (): Promise<Tidied | null> =>
    new Promise((resolve, reject) => {
      const giveUp = (): void => resolve(null)
      request.signal?.addEventListener('abort', giveUp)
      void client
        .call('tidyArchive')
        .then(resolve, reject)
        .finally(() => request.signal?.removeEventListener('abort', giveUp))
    })
  return cleanFully(() => clean(calls, request), tidyArchive, request)
}
