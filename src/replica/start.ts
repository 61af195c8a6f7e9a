// How an owner comes to replicate, when it opens or is given the option.
import { hasCode, invalid, type SegstoreError } from '../errors.js'
import type { ReplicateOptions } from '../format/replica-settings.js'
import type { ReplicaSettings } from '../format/store-state.js'
import { sleep } from '../io/timers.js'
import type { Log } from '../log/log.js'
import { Replica } from './replica.js'
import { Replication } from './replication.js'
import { endedTerms, isAtHome, noteTie, notItsReplica, outrun } from './tie.js'

/** How long opening waits to learn whether a store has been fenced. It must open in an outage too. */
const OPENING_PATIENCE_MS = 2000

type Store = ConstructorParameters<typeof Replication>[0]

/** Why a store does not replicate although that is saved with it, if so. */
export function dormancyOf(log: Log): SegstoreError | undefined {
  const { replicate, replicaTie } = log.settings
  if (!replicaTie || isAtHome(replicaTie, log)) return undefined
  const problem = `This is a copy of the store that writes to ${replicate!.url}, so it sends nothing there.`
  return invalid(`${problem} Open it with replicate to make it the writer, or with replicate: null to end this notice.`)
}

/** `given` is the caller's option. Without one, a store that is fenced still opens, to be read. */
export async function startReplication(
  store: Store,
  settings: ReplicaSettings,
  given: ReplicateOptions | undefined,
): Promise<Replication> {
  const isAsked = given !== undefined
  const { log, checkpointer } = store.parts
  const tie = log.settings.replicaTie
  if (tie?.terms.some(({ lastCommit }) => lastCommit === undefined)) {
    noteTie(log, { ...tie, terms: endedTerms(log) })
    await checkpointer.save()
  }
  const stopping = new AbortController()
  const replica = new Replica(await store.connect(settings, stopping.signal))
  const connect: Store['connect'] = (location) => store.connect(location, stopping.signal)
  const replication = new Replication({ ...store, connect }, replica, settings, stopping)
  const isKnown = tie?.url === settings.url && tie.home !== undefined
  try {
    const starting = replication.start()
    if (isKnown) await waitBriefly(starting, isAsked)
    else await starting
    // A large store makes its first base in the background, but a bucket that cannot be written to is reported here.
    if (!isKnown) await (log.liveBytes === 0 ? replication.flush() : replica.checkOrdersWriters())
    if (isAsked) await checkpointer.saveSettings({ ...log.settings, replicate: settings })
    return replication
  } catch (error) {
    await replication.stop()
    if (!hasCode(error, 'SEGSTORE_FENCED') || isKnown) throw error
    throw given?.takeOver ? outrun(settings.url) : notItsReplica(settings.url)
  }
}

async function waitBriefly(starting: Promise<void>, failsIfFenced: boolean): Promise<void> {
  const waiting = new AbortController()
  try {
    await Promise.race([starting, sleep(OPENING_PATIENCE_MS, waiting)])
  } catch (error) {
    if (failsIfFenced && hasCode(error, 'SEGSTORE_FENCED')) throw error
  } finally {
    waiting.abort()
  }
}
