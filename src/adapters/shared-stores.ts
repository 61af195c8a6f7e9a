// The stores that Keyv adapters have open. Those of one directory in a process share one, and so its cache and index.
//
// - The last user to leave closes the store, and a newcomer waits for that.
// - Every call checks that the directory still holds the store that was opened, and else opens what is there now.
import { realpathSync, statSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import type { Store } from '../api/store.js'
import { invalid } from '../errors.js'
import { sleep } from '../io/timers.js'
import { CHECKPOINT_NAMES } from '../log/directory.js'
import { open } from '../open.js'
import type { OpenOptions } from '../session/options.js'

/** Lets an `rm -r` that is under way finish, or it would take files of the new store too. */
const REMOVAL_GRACE_MS = 100

/** One user's hold on a store. */
export interface Share {
  /** A failed open is tried again by the next call. */
  store(): Promise<Store>
  leave(): Promise<void>
}

const byPath = new Map<string, SharedStore>()

class SharedStore implements Share {
  users = 0
  closing: Promise<void> | undefined
  private opening: Promise<Store> | undefined
  /** The inode of a checkpoint, while the store is open. A `stat` of a shard would slow its next sync. */
  private inode: bigint | undefined
  private readonly checkpointPath: string

  constructor(
    private readonly path: string,
    readonly options: OpenOptions,
  ) {
    this.checkpointPath = join(path, CHECKPOINT_NAMES[0])
  }

  store(): Promise<Store> {
    if (this.inode !== undefined && this.inode !== inodeAt(this.checkpointPath)) this.opening = this.open(this.opening)
    return (this.opening ??= this.open())
  }

  async leave(): Promise<void> {
    const isLast = --this.users === 0
    const finish = async (): Promise<void> => {
      const store = await this.opening?.catch(() => undefined)
      if (this.inode === inodeAt(this.checkpointPath)) await (isLast ? store?.close() : store?.sync())
      else if (isLast) await discard(store)
    }
    await (isLast ? (this.closing = finish().finally(() => byPath.delete(this.path))) : finish())
  }

  private async open(removed?: Promise<Store>): Promise<Store> {
    this.inode = undefined
    if (removed) await Promise.all([discard(await removed), sleep(REMOVAL_GRACE_MS)])
    const store = await open(this.path, this.options).catch((error: unknown) => {
      this.opening = undefined
      throw error
    })
    this.inode = inodeAt(this.checkpointPath)
    return store
  }
}

/** A store whose files are gone fails to close, and there is nothing left to save. */
const discard = async (store: Store | undefined): Promise<void> => store?.close().catch(() => {})

function inodeAt(path: string): bigint | undefined {
  try {
    return statSync(path, { bigint: true }).ino
  } catch {
    return undefined
  }
}

/** Opens the store at an absolute path, or joins the others in this process that have. */
export async function share(directory: string, options: OpenOptions): Promise<Share> {
  const path = finalPath(directory)
  while (byPath.get(path)?.closing) await byPath.get(path)?.closing?.catch(() => {})
  const shared = byPath.get(path) ?? new SharedStore(path, options)
  byPath.set(path, shared)
  checkAgreement(path, shared.options, options)
  shared.users++
  try {
    await shared.store()
    return shared
  } catch (error) {
    await shared.leave()
    throw error
  }
}

/** One spelling for a directory that need not exist, whatever links and letter case led to it. */
function finalPath(path: string): string {
  try {
    return realpathSync.native(path)
  } catch {
    return path === dirname(path) ? path : join(finalPath(dirname(path)), basename(path))
  }
}

function checkAgreement(path: string, inForce: OpenOptions, wanted: OpenOptions): void {
  for (const [name, value] of Object.entries(wanted)) {
    if (value === undefined || isDeepStrictEqual(value, inForce[name as keyof OpenOptions])) continue
    throw invalid(
      `${path} is already open in this process with another ${name}. Give all its users the same options, or each a directory of its own.`,
    )
  }
}
