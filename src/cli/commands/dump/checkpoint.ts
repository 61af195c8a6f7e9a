import type { Checkpoint } from '../../../format/checkpoint.js'
import type { UsageRow } from '../../../format/usage.js'
import { checksumAt } from '../../../tools/inspect/contents.js'
import { sumOf } from '../../../tools/inspect/rows.js'
import { readStoreFiles } from '../../../tools/inspect/store-files.js'
import { realDisk } from '../../../io/real-disk.js'
import { readCheckpointCopies } from '../../../log/checkpoint-files.js'
import { colours } from '../../../terminal/colour.js'
import { escapeControls, safeJson } from '../../../terminal/escape.js'
import { alignCells, table } from '../../../terminal/table.js'
import { formatTime } from '../../../terminal/units.js'
import { reportDamage } from '../../looking.js'
import { printResult } from '../../output.js'

interface Copy {
  name: string
  bytes: number
  /** Null if the copy is missing, torn or damaged. */
  generation: number | null
  checksum: string | null
}

/** A checkpoint, with the runs that it names in place of all that it holds about the keyspace. */
interface Shown extends Omit<Checkpoint, 'keyspace'> {
  /** Null if the next open has to read every summary. */
  index: { coveredCommit: number; runs: { files: number; records: number; bytes: number }[] } | null
}

function shown({ keyspace, ...checkpoint }: Checkpoint): Shown {
  if (!keyspace) return { ...checkpoint, index: null }
  const runs = keyspace.index.runs.map(({ files }) => ({
    files: files.length,
    records: sumOf(files, ({ records }) => records),
    bytes: sumOf(files, ({ sizeBytes }) => sizeBytes),
  }))
  return { ...checkpoint, index: { coveredCommit: keyspace.index.covered.commit, runs } }
}

const ROW_FIELDS: Exclude<keyof UsageRow, 'lastChange'>[] = [
  'id',
  'shard',
  'slot',
  'state',
  'stream',
  'writtenBytes',
  'liveBytes',
  'liveEntries',
  'entries',
  'writtenAtClock',
  'lastCommit',
  'moves',
]

function* describe({ copies, checkpoint }: { copies: Copy[]; checkpoint: Shown | null }): Generator<string> {
  for (const { name, bytes, generation, checksum } of copies) {
    const state =
      generation === null
        ? colours.red('missing, torn or damaged')
        : `generation ${generation}, ${bytes} bytes, checksum ${checksum}`
    yield `${colours.bold(name)}  ${state}`
  }
  if (!checkpoint) return
  const { rows, ...state } = checkpoint
  const fields = Object.entries(state).map(([name, value]) => [
    colours.dim(escapeControls(name)),
    name === 'timeMs' ? `${state.timeMs} (${formatTime(state.timeMs)})` : safeJson(value),
  ])
  yield* ['', ...alignCells(fields), '']
  const columns = ROW_FIELDS.map((title) => ({
    title,
    cell: (row: UsageRow) => String(row[title]),
    right: title !== 'state',
  }))
  yield* table(columns, rows)
}

export async function dumpCheckpoints({ dir, json }: { dir: string; json?: boolean }): Promise<void> {
  const { checkpoint, surveyed, problems } = readStoreFiles(dir)
  const copies = readCheckpointCopies(realDisk, dir).map((copy): Copy => ({
    name: copy.name,
    bytes: copy.bytes.length,
    generation: copy.checkpoint?.generation ?? null,
    checksum: copy.checkpoint ? checksumAt(copy.bytes, 0) : null,
  }))
  await printResult(json, { copies, checkpoint: surveyed ? null : shown(checkpoint), problems }, describe)
  reportDamage(problems)
}
