import { fdatasyncSync } from 'node:fs'
import { hasCode, SegstoreError } from '../errors.js'

const NO_SUCH_DESCRIPTOR = 2 ** 31 - 1

/** Node's permission model turns syncs off, whatever it is told to allow. Say so before anything is written. */
export function checkMaySync(directory: string): void {
  if (!process.permission) return
  try {
    fdatasyncSync(NO_SUCH_DESCRIPTOR)
  } catch (cause) {
    if (!hasCode(cause, 'ERR_ACCESS_DENIED')) return
    throw new SegstoreError(
      'SEGSTORE_IO',
      `Could not open ${directory} for writing: Node's permission model bars fdatasync, and without it a power cut ` +
        'could damage the store. Open it with readOnly, or run the process that writes without --permission.',
      { cause },
    )
  }
}
