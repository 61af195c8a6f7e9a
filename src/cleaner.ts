// segstore/cleaner: the calls that the built-in cleaner is written against, for a cleaner of your own.
import type { CleanerCalls } from './cleaner/calls.js'
import { ControlClient } from './control/client.js'
import { RemoteCalls } from './control/remote-calls.js'
import { invalid, SegstoreError } from './errors.js'
import { realDisk } from './io/real-disk.js'
import { readCheckpoint } from './log/checkpoint-files.js'

export type {
  Address,
  MarkvOptions,
  SegmentEntry,
  SegmentMove,
  SegmentMoveOptions,
  ShardUsage,
  SpaceGoal,
} from './cleaner/calls.js'
export type { SegmentInfo } from './format/usage.js'

/** Once the owner has closed the store or ended, every call fails with SEGSTORE_CLOSED. */
export interface CleanerConnection extends CleanerCalls, AsyncDisposable {
  close(): Promise<void>
}

/** Connects to the process that has the store open for writing. No sequence of calls can lose data. */
export async function connect(directory: string): Promise<CleanerConnection> {
  if (typeof directory !== 'string' || directory === '' || directory.includes('\0')) {
    throw invalid("connect takes the path of a store's directory.")
  }
  const client = await ControlClient.connect(directory)
  if (!client) {
    // A wrong path has a better explanation.
    readCheckpoint(realDisk, directory)
    throw new SegstoreError('SEGSTORE_CLOSED', `No process has ${directory} open for writing. Open it, then connect.`)
  }
  const calls = new RemoteCalls(client)
  const close = async (): Promise<void> => client.close()
  return {
    usage: (shard) => calls.usage(shard),
    goals: () => calls.goals(),
    segwait: (timeoutMs) => calls.segwait(timeoutMs),
    entries: (shard, segment) => calls.entries(shard, segment),
    bmapv: (entries) => calls.bmapv(entries),
    markv: (entries, options) => calls.markv(entries, options),
    markvSegments: (shard, segments, options) => calls.markvSegments(shard, segments, options),
    segclean: (shard, segment) => calls.segclean(shard, segment),
    seal: (shard, segment, retire) => calls.seal(shard, segment, retire),
    trim: (shard) => calls.trim(shard),
    close,
    [Symbol.asyncDispose]: close,
  }
}
