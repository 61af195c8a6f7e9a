import type { Dirent } from '../stats.js'
import { callBack, type Callback } from '../call-back.js'

/** What `opendir` gives: the entries as they were when it was called. */
export class Dir {
  #entries: Iterator<Dirent, undefined> | undefined

  constructor(
    readonly path: string,
    entries: Dirent[],
  ) {
    this.#entries = entries.values()
  }

  readSync(): Dirent | null {
    return this.#open().next().value ?? null
  }

  closeSync(): void {
    this.#open()
    this.#entries = undefined
  }

  read(callback?: Callback): Promise<unknown> | void {
    return eitherWay(async () => this.readSync(), callback)
  }

  close(callback?: Callback): Promise<unknown> | void {
    return eitherWay(async () => this.closeSync(), callback)
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Dirent> {
    try {
      for (let entry = this.readSync(); entry; entry = this.readSync()) yield entry
    } finally {
      this.#entries = undefined
    }
  }

  [Symbol.dispose](): void {
    this.#entries = undefined
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#entries = undefined
  }

  #open(): Iterator<Dirent, undefined> {
    if (this.#entries) return this.#entries
    throw Object.assign(new Error('Directory handle was closed'), { code: 'ERR_DIR_CLOSED' })
  }
}

const eitherWay = (work: () => Promise<unknown>, callback?: Callback): Promise<unknown> | void =>
  callback ? callBack(work(), callback) : work()
