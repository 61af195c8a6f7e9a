import { originOf } from '../archive/layout.js'
import { hasCode } from '../errors.js'
import { changedReplica, type ReplicateOptions } from '../format/replica-settings.js'
import type { ArchiveSettings } from '../format/store-state.js'
import { findCheckpoint } from '../log/checkpoint-files.js'
import { clearUnfinished, install, stage } from '../log/staging.js'
import type { Connect } from '../remote/bucket.js'
import { Applier } from './applier.js'
import type { Header } from './objects.js'
import { newId, Replica } from './replica.js'
import { rebuild, type Target } from './restore.js'
import { fenced, homeOf, isAtHome, isInPast, notItsReplica } from './tie.js'

/**
 * Runs under the lock, before the store is opened or made. So a refusal leaves an empty directory without a store.
 * Gives the options to go on with: a new writer that names no `retention` must not delete what the last one kept.
 */
export async function prepareToReplicate(
  target: Target,
  given: ReplicateOptions,
  archive: ArchiveSettings | null | undefined,
  connect: Connect,
): Promise<ReplicateOptions> {
  const { disk, directory } = target
  const checkpoint = findCheckpoint(disk, directory)?.checkpoint
  if (checkpoint && !given.takeOver) return given
  const replica = new Replica(await connect(changedReplica(checkpoint?.settings.replicate, given)))
  if (!given.takeOver && (await replica.head())) throw notItsReplica(replica.url)
  const head = given.takeOver ? await takeOver(replica, target) : undefined
  if (archive) await fillArchive(target, archive)
  const { replicate: saved, replicaTie: tie } = checkpoint?.settings ?? {}
  if (!head || (saved?.url === given.url && isInPast(head, tie))) return given
  return { retention: head.retentionMs, ...given }
}

/** A restored store has all of its data on its own disk, and fits under its cap only once the archive has the rest. */
async function fillArchive({ disk, directory, open }: Target, archive: ArchiveSettings): Promise<void> {
  const settings = findCheckpoint(disk, directory)?.checkpoint.settings
  if (settings?.replicaTie?.terms.length !== 0 || settings.maxBytes !== null) return
  const store = await open(directory)
  try {
    await store.configure({ archive })
    await store.runArchiveJob({ action: 'push' })
  } finally {
    await store.close()
  }
}

/**
 * Brings the store in a locked directory up to the replica, and makes it the writer. The former writer is fenced only
 * once nothing is left that could refuse, and what it sent until then is applied afterwards. Gives the newest object
 * that it found, if any.
 */
async function takeOver(replica: Replica, target: Target): Promise<Header | undefined> {
  const { disk, directory } = target
  await clearUnfinished(disk, directory)
  const checkpoint = findCheckpoint(disk, directory)?.checkpoint
  const tie = checkpoint?.settings.replicaTie
  const wasWriter = tie?.url === replica.url && isAtHome(tie, target)
  // An outage must not keep the last writer from starting. If it has been replaced, it is fenced when the outage ends.
  let head = await replica.head().catch((error: unknown) => {
    if (!wasWriter || !hasCode(error, 'SEGSTORE_IO')) throw error
    return undefined
  })
  if (!head || (wasWriter && checkpoint!.closed && isInPast(head, tie))) return head
  await replica.checkOrdersWriters()
  for (let hasStore = checkpoint !== undefined; ; hasStore = true) {
    if (hasStore && (await catchUpAndClaim(replica, target))) return head
    head = await newestOf(replica)
    await stage(disk, directory, (staging) => rebuild(replica, head, target, staging))
    await install(disk, directory)
  }
}

async function newestOf(replica: Replica): Promise<Header> {
  const head = await replica.head()
  if (!head) throw replica.absent()
  return head
}

/** Resolves to false if the store is too far behind for the log. */
async function catchUpAndClaim(replica: Replica, target: Target): Promise<boolean> {
  const { directory, open } = target
  const store = await open(directory)
  try {
    const applier = new Applier(store.engine, replica)
    const body = Buffer.from(JSON.stringify(originOf(directory)))
    const writer = newId()
    let last = await newestOf(replica)
    if ((await applier.catchUp(last)) === 'behind') return false
    const hasOwnCommits = await applier.hasOwnCommits()
    for (;;) {
      const stamp = { commit: 0, epoch: 0, timeMs: 0 }
      const { maxBytes, retentionMs } = last
      const claim = await replica.append(
        last,
        { kind: 'claim', replica: last.replica, writer, timeMs: 0, maxBytes, retentionMs, stamp },
        body,
      )
      last = claim ?? (await replica.header(last.sequence + 1))
      // Applying each object as it comes might never catch up with a busy writer.
      if ((claim || hasOwnCommits) && (await applier.catchUp(last)) === 'behind') return false
      if (claim) break
    }
    if (applier.place!.writer !== writer) throw fenced(replica.url, directory)
    await applier.purgeIfDue(store)
    applier.settle(homeOf(target))
    return true
  } finally {
    await store.close()
  }
}
