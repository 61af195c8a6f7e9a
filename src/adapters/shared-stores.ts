import { resolve } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import type { Store } from '../api/store.js'
import { invalid } from '../errors.js'
import { open } from '../open.js'
import type { OpenOptions } from '../session/options.js'

/** One user's hold on a store. The last to leave closes it. */
export interface Share {
  readonly store: Store
  leave(): Promise<void>
}

interface Shared {
  readonly opening: Promise<Store>
  readonly options: OpenOptions
  users: number
  closing?: Promise<void>
}

const byPath = new Map<string, Shared>()

/** Opens a store, or joins the others in this process that have: it can have only one owner. */
export async function share(directory: string, options: OpenOptions): Promise<Share> {
  const path = resolve(directory)
  while (byPath.get(path)?.closing) await byPath.get(path)?.closing?.catch(() => {})
  const shared = byPath.get(path) ?? { opening: open(path, options), options, users: 0 }
  byPath.set(path, shared)
  checkAgreement(path, shared.options, options)
  shared.users++
  const store = await shared.opening.catch((error: unknown) => {
    if (byPath.get(path) === shared) byPath.delete(path)
    throw error
  })
  const leave = async (): Promise<void> => {
    if (--shared.users > 0) return store.sync()
    await (shared.closing = store.close().finally(() => byPath.delete(path)))
  }
  return { store, leave }
}

function checkAgreement(path: string, inForce: OpenOptions, wanted: OpenOptions): void {
  for (const [name, value] of Object.entries(wanted)) {
    if (value === undefined || isDeepStrictEqual(value, inForce[name as keyof OpenOptions])) continue
    throw invalid(`${path} is already open in this process with another ${name}. Give all its users the same options.`)
  }
}
