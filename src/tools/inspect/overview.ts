import { realpathSync } from 'node:fs'
import { join } from 'node:path'
import { ANSWER_TIMEOUT_MS, ControlClient } from '../../control/client.js'
import type { Holder } from '../../control/protocol.js'
import { SegstoreError } from '../../errors.js'
import { type Checkpoint, historyStartOf } from '../../format/checkpoint.js'
import { asHistory, isRecent } from '../../format/history.js'
import { type Counters, type Settings, type TableSize } from '../../format/store-state.js'
import { emptyRow, NO_SLOT, type SegmentInfo, segmentInfo } from '../../format/usage.js'
import { realDisk } from '../../io/real-disk.js'
import { INDEX_DIRECTORY } from '../../keys/runs/run-files.js'
import { readLeaseHolder } from '../../session/daemon-lease.js'
import { readHolder } from '../../session/owner/holder.js'
import { counted } from '../../terminal/units.js'
import { inDiskOrder, sumOf } from './rows.js'
import type { OnProgress } from './scan.js'
import { bytesElsewhere, type ShardFacts, shardFacts, shardFiles } from './shards.js'
import { allocatedBytes, type Space, spaceOf } from './space.js'
import { readStoreFiles, type StoreFiles } from './store-files.js'

/** The figures that depend on where they were taken from. */
interface Figures {
  /** The owner's and the log's are current. A checkpoint's are, if the store was closed. */
  source: 'owner' | 'checkpoint' | 'log'
  owner: Holder | null
  daemonPid: number | null
  keys: number
  commit: number
  settings: Settings
  counters: Counters
  /** The largest first. A checkpoint lists only as many as fit in it. */
  tables: TableSize[]
  /** In the order of the disk. */
  segments: SegmentInfo[]
  problems: string[]
}

/** What the looking commands know of a store. */
export interface Overview extends Figures {
  directory: string
  format: number
  shards: number
  layout: ShardFacts[]
  segmentSize: number
  space: Space
  history: HistoryFacts
  /** Null if both copies are lost, and then the settings and counters are unknown. */
  checkpoint: Pick<Checkpoint, 'generation' | 'commit' | 'timeMs' | 'closed'> | null
}

export interface HistoryFacts {
  /** The segments that are kept for their changes, and the old versions in them. */
  segments: number
  keptBytes: number
  /** Every change after this commit can be read. It was made at `afterMs`, if that is known. */
  afterCommit: number
  afterMs: number | null
}

export interface OverviewOptions {
  /** Read every summary, whatever the owner or the checkpoint could tell. */
  scan?: boolean
  onProgress?: OnProgress
}

/** A store with no more entries than this is scanned in about the time that the tool takes to start. */
const QUICK_SCAN_ENTRIES = 100_000
const ENTRIES_PER_SEGMENT_READ = 100

export async function readOverview(directory: string, options: OverviewOptions = {}): Promise<Overview> {
  const files = readStoreFiles(directory)
  const { checkpoint, surveyed } = files
  const { told, clearedButPinnedBytes = 0 } = (await fromOwner(directory, files)) ?? {}
  const isQuickToScan = sumOf(checkpoint.rows, (row) => row.entries + ENTRIES_PER_SEGMENT_READ) <= QUICK_SCAN_ENTRIES
  let figures = told ?? fromCheckpoint(directory, files)
  if (options.scan || (!told && (surveyed || isQuickToScan))) {
    figures = { ...figures, ...(await fromLog(directory, files, options.onProgress)) }
  }
  const segments = inDiskOrder(figures.segments)
  const kept = segments.filter(({ isHistory, slot }) => isHistory && slot !== NO_SLOT)
  const start = historyStartOf(checkpoint)
  const damaged = segments.filter(({ state }) => state === 'damaged').length
  const { generation, commit, timeMs, closed, geometry } = checkpoint
  const path = realpathSync(directory)
  const layout = shardFacts(path, checkpoint, segments)
  const space = spaceOf(
    segments,
    geometry.segmentBytes,
    allocatedBytes(path) + bytesElsewhere(layout),
    allocatedBytes(join(path, INDEX_DIRECTORY)),
  )
  // The usage table counts a cleared table as live for as long as a view can read it.
  const clearedBytes = Math.min(space.liveBytes, clearedButPinnedBytes)
  space.liveBytes -= clearedBytes
  space.pinnedBytes += clearedBytes
  return {
    ...figures,
    // After an application closes the store, the daemon leaves it free for a moment, and then no owner can name it.
    daemonPid: figures.daemonPid ?? readLeaseHolder(directory) ?? null,
    directory: path,
    shards: geometry.shardStarts.length,
    layout,
    segmentSize: geometry.segmentBytes,
    segments,
    tables: figures.tables.toSorted((a, b) => b.liveBytes - a.liveBytes),
    space,
    history: {
      segments: kept.length,
      keptBytes: sumOf(kept, ({ pinnedBytes }) => pinnedBytes),
      afterCommit: start.commit,
      afterMs: start.timeMs || null,
    },
    format: checkpoint.format,
    checkpoint: surveyed ? null : { generation, commit, timeMs, closed },
    problems:
      damaged > 0 && figures.problems.length === 0
        ? [`Damage was found in ${counted(damaged, 'segment')}.`]
        : figures.problems,
  }
}

/** Bytes written to disk for each byte of keys and values, over the life of the store. */
export function writeAmplification({ userBytesWritten, diskBytesWritten }: Counters): number | null {
  return userBytesWritten > 0 ? diskBytesWritten / userBytesWritten : null
}

/** Whether writes may have been made that the figures leave out. */
export function isBehind({ source, checkpoint }: Overview): boolean {
  return source === 'checkpoint' && !checkpoint?.closed
}

/** Undefined if there is no owner, or if it is stuck, is another user's, or speaks another protocol. */
async function fromOwner(
  directory: string,
  { problems }: StoreFiles,
): Promise<{ told: Figures; clearedButPinnedBytes: number } | undefined> {
  let client: ControlClient | undefined
  try {
    client = await ControlClient.connect(directory, { signal: AbortSignal.timeout(ANSWER_TIMEOUT_MS) })
    if (!client) return undefined
    const [status, segments] = await Promise.all([client.call('status'), client.call('segments')])
    const { pid, role, stats, tables } = status
    const { keys, commit, userBytesWritten, diskBytesWritten, movedBytes, segmentsCleaned } = stats
    const told: Figures = {
      source: 'owner',
      owner: { pid, role },
      daemonPid: role === 'daemon' ? pid : (status.daemonPid ?? null),
      settings: status.settings,
      counters: { userBytesWritten, diskBytesWritten, movedBytes, segmentsCleaned },
      ...{ keys, commit, tables, segments, problems },
    }
    const clearedBytes = Math.max(0, sumOf(segments, ({ liveBytes }) => liveBytes) - stats.liveBytes)
    return { told, clearedButPinnedBytes: Math.min(clearedBytes, stats.pinnedBytes) }
  } catch (error) {
    if (error instanceof SegstoreError) return undefined
    throw error
  } finally {
    client?.close()
  }
}

function fromCheckpoint(directory: string, { checkpoint, lost, problems }: StoreFiles): Figures {
  const { rows, clock, geometry, keys, commit, settings, counters, largestTables: tables } = checkpoint
  const segments = rows.map((row) => {
    const info = segmentInfo(lost.has(row.id) ? { ...row, state: 'damaged' } : row, clock)
    return isRecent(row, checkpoint, Date.now()) ? asHistory(info) : info
  })
  const sizes = shardFiles(directory, checkpoint).map(({ sizeBytes }) => sizeBytes ?? 0)
  const taken = sizes.map(() => new Set<number>())
  for (const { shard, slot } of rows) if (slot !== NO_SLOT) taken[shard].add(slot)
  sizes.forEach((sizeBytes, shard) => {
    for (let slot = 0; (slot + 1) * geometry.segmentBytes <= sizeBytes; slot++) {
      if (!taken[shard].has(slot)) segments.push(segmentInfo(emptyRow(shard, slot, 'clean'), clock))
    }
  })
  const owner = readHolder(realDisk, directory) ?? null
  const daemonPid = owner?.role === 'daemon' ? owner.pid : null
  return { source: 'checkpoint', owner, daemonPid, keys, commit, settings, counters, tables, segments, problems }
}

async function fromLog(directory: string, files: StoreFiles, onProgress?: OnProgress): Promise<Partial<Figures>> {
  const [{ Scan }, { countKeys, tableSizes }] = await Promise.all([
    import('./scan.js'),
    import('../../store/statistics.js'),
  ])
  const scan = await Scan.load(directory, onProgress, files)
  const { log, keyspace, problems } = scan
  scan.close()
  const isHistory = ({ id }: SegmentInfo): boolean => isRecent(log.segments.get(id) ?? {}, log, Date.now())
  const rows = log.shards.flatMap((shard) => log.usage(shard, () => 0))
  const segments = rows.map((row) => (isHistory(row) ? asHistory(row) : row))
  const { lastCommit: commit, counters } = log
  return {
    source: 'log',
    keys: countKeys(keyspace),
    commit,
    counters,
    tables: tableSizes(keyspace),
    segments,
    problems,
  }
}
