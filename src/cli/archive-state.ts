import { resolve } from 'node:path'
import { connect } from '../remote/connect.js'
import { type HolderInfo, holdersOf, type LocalState, localState } from '../archive/state.js'
import { realDisk } from '../io/real-disk.js'
import { readCheckpoint } from '../log/checkpoint-files.js'
import { escapeText } from '../terminal/escape.js'
import { alignCells, table } from '../terminal/table.js'
import { counted, formatDuration, formatSize } from '../terminal/units.js'
import { printResult } from './output.js'
import { attend } from './waiting.js'

/** `holders` is null if the bucket was not, or could not be, read. */
type State = LocalState & { holders: HolderInfo[] | null }

/** Prints what the last checkpoint says even if the bucket cannot be reached, and fails only then. */
export async function showArchive(path: string, json: boolean | undefined): Promise<void> {
  const directory = resolve(path)
  const checkpoint = readCheckpoint(realDisk, directory)
  const state: State = { ...localState(checkpoint), holders: null }
  const place = { disk: realDisk, directory, geometry: checkpoint.geometry }
  try {
    const { settings } = state
    if (settings)
      state.holders = await attend({ usesArchive: true }, async () => holdersOf(await connect(settings), place))
  } finally {
    await printResult(json, state, describe)
  }
}

function* describe({ settings, local, archived, holders }: State): Generator<string> {
  if (!settings) {
    yield 'The store has no archive. Give it one with "segstore archive attach".'
    return
  }
  const self = holders?.find(({ isThisStore }) => isThisStore)
  yield* alignCells([
    ['archive', escapeText(settings.url + (settings.endpoint ? ` at ${settings.endpoint}` : ''))],
    ['local', `${sized(local)}; localBytes is ${formatSize(settings.localBytes)}`],
    ['archived', `${sized(archived)}, ${formatSize(archived.liveBytes)} live`],
    ['backup', holders ? backupOf(self) : 'unknown'],
  ])
  const others = holders?.filter((holder) => holder !== self) ?? []
  if (others.length === 0) return
  yield ''
  yield* table(
    [
      { title: 'other holder', cell: ({ holder }) => holder },
      { title: 'where', cell: ({ host, directory }) => escapeText(`${host}:${directory}`) },
      { title: 'backup', cell: backupOf },
    ],
    others,
  )
  yield* ['', 'What they need stays in the bucket. If one is gone for good: segstore archive forget DIR HOLDER']
}

const sized = ({ segments, bytes }: LocalState['local']): string =>
  `${formatSize(bytes)} in ${counted(segments, 'segment')}`

function backupOf(holder: HolderInfo | undefined): string {
  if (!holder?.backup) return 'none'
  const { timeMs, keys, bytes } = holder.backup
  return `${formatDuration(Math.max(0, Date.now() - timeMs))} ago: ${counted(keys, 'key')}, ${formatSize(bytes)}`
}
