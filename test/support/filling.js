import { statSync, readdirSync } from 'node:fs'
import { join } from 'node:path'

export const KiB = 1024
export const MiB = 1024 * KiB
export const SEGMENT = 64 * KiB

export const valueOf = (n, bytes = 1000) => Buffer.alloc(bytes, `${n},`)
export const put = (n, generation = n, bytes) => ({ type: 'put', key: `k${n}`, value: valueOf(generation, bytes) })
export const remove = (n) => ({ type: 'delete', key: `k${n}` })

/** Commits `changeAt(0 … count − 1)`, 50 at a time. It may return one change, several or none. */
export async function apply(store, count, changeAt) {
  for (let from = 0; from < count; from += 50) {
    await store.batch(Array.from({ length: Math.min(50, count - from) }, (_, i) => changeAt(from + i) ?? []).flat())
  }
}

/** What `du` would say. */
export const diskUse = (directory) =>
  readdirSync(directory, { recursive: true }).reduce(
    (sum, name) => sum + 512 * statSync(join(directory, name)).blocks,
    0,
  )
