import type { Subject } from '../subjects.js'

export interface Problem {
  /** A `checkpoint` has a sound twin; a `file` is lost in part or whole; the `tree` is that of segstore/files. */
  kind:
    'checkpoint' | 'file' | 'header' | 'summary' | 'value' | 'old value' | 'bits' | 'index' | 'usage' | 'table' | 'tree'
  message: string
  place?: { shard: number; segment: number; offset: number }
  /** Those of a damaged summary are read without a checksum, and may be wrong or incomplete. */
  keys?: Subject[]
}
