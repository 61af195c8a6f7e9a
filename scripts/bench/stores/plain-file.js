import { closeSync, fdatasyncSync, mkdirSync, openSync, writevSync } from 'node:fs'
import { join } from 'node:path'

/** Not a store, but the disk's own rate: values go one after another into a file, from its start after each sync. */
export async function openStore(directory) {
  mkdirSync(directory, { recursive: true })
  const descriptor = openSync(join(directory, 'file'), 'w')
  let position = 0
  return {
    commit(puts) {
      const values = puts.map(({ value }) => value)
      position += writevSync(descriptor, values, position)
    },
    sync() {
      fdatasyncSync(descriptor)
      position = 0
    },
    close: () => closeSync(descriptor),
  }
}
