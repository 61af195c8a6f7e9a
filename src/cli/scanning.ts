// For the commands that need every key: what they load, and how they show an entry.
import type { EntryView } from '../tools/inspect/contents.js'
import { Scan } from '../tools/inspect/scan.js'
import { colours } from '../terminal/colour.js'
import { formatTime } from '../terminal/units.js'
import { withScanProgress } from './looking.js'

export async function withScan<T>(directory: string, use: (scan: Scan) => T | Promise<T>): Promise<T> {
  const scan = await withScanProgress((onProgress) => Scan.load(directory, onProgress))
  try {
    return await use(scan)
  } finally {
    scan.close()
  }
}

/** What sets an entry apart from a plain one. */
export function notesOn(entry: Pick<EntryView, 'damaged' | 'compressed' | 'chunked' | 'expiresAtMs'>): string {
  const { damaged, compressed, chunked, expiresAtMs } = entry
  const notes = [
    damaged && colours.red('DAMAGED'),
    compressed && 'compressed',
    chunked && 'in chunks',
    expiresAtMs !== null && `expires ${formatTime(expiresAtMs)}`,
  ]
  return notes.filter(Boolean).join(', ')
}
