import { SegstoreError } from '../errors.js'
import { STEP_BYTES } from '../files/blocks.js'
import { loadInode } from '../files/inodes.js'
import { BLOCK_BYTES, blockOf, blockRange, BLOCKS, blocksFor, INODES, isDirectory, isSymlink } from '../files/layout.js'
import { type Inode, type RawName, ROOT } from '../files/layout.js'
import { entriesAfter } from '../files/scan.js'
import { definitionLine } from './definition-lines.js'
import { definitionsIn } from './definitions.js'
import {
  dataRecord,
  END_RECORD,
  entryRecord,
  type ExportLine,
  nodeRecord,
  startRecord,
  travelsAsKeys,
} from './records.js'
import type { Source } from './source.js'
import type { Subject } from './subjects.js'
import { formOf } from './table-form.js'

export interface ExportHooks {
  /** Gets what could not be read. It throws, or the export goes on without that. */
  onFailure: (error: unknown, subject: Subject) => undefined
  /** An export that lacks something gets no end mark, so that it is never taken for a whole one. */
  isWhole: () => boolean
}

/** The lines of an export: the tables by name, each with its definition and its keys in order, and then the files. */
export async function* exportRecords(source: Source, hooks: ExportHooks): AsyncGenerator<ExportLine> {
  const hasFiles = source.reader.scan(INODES, {}, 1).length > 0
  yield startRecord(hasFiles)
  const definitions = await source.read(definitionsIn)
  const tables = new Set([...source.reader.tableNames().filter(travelsAsKeys), ...definitions.keys()])
  for (const table of [...tables].sort()) {
    if (definitions.has(table)) yield definitionLine(table, definitions.get(table)!)
    const form = formOf(source.reader, table)
    for await (const location of source.locations(table)) {
      const value = await source.value(location).catch((error) => hooks.onFailure(error, { table, key: location.key }))
      if (value) yield entryRecord(table, location, value, form)
    }
  }
  if (hasFiles) yield* treeRecords(source, [ROOT], '', hooks)
  if (hooks.isWhole()) yield END_RECORD
}

/** `trail` holds the inode's number, after those of the directories above it. */
async function* treeRecords(
  source: Source,
  trail: number[],
  path: RawName,
  hooks: ExportHooks,
): AsyncGenerator<ExportLine, void> {
  const ino = trail[trail.length - 1]
  try {
    if (trail.indexOf(ino) < trail.length - 1) throw new SegstoreError('SEGSTORE_CORRUPT', 'It lies inside itself.')
    const inode = await source.read((reader) => loadInode(reader, ino))
    if (!isDirectory(inode) && !isSymlink(inode)) return yield* fileRecords(source, inode, path)
    yield nodeRecord(path || '/', inode, 0)
    for (let after = ''; isDirectory(inode);) {
      const page = await source.read((reader) => entriesAfter(reader, ino, after))
      if (page.length === 0) return
      for (const entry of page) yield* treeRecords(source, [...trail, entry.ino], `${path}/${entry.name}`, hooks)
      after = page[page.length - 1].name
    }
  } catch (error) {
    hooks.onFailure(error, { file: Buffer.from(path || '/', 'latin1') })
  }
}

/** Blocks that touch are joined, up to a bound. */
async function* fileRecords(source: Source, inode: Inode, path: RawName): AsyncGenerator<ExportLine, void> {
  const range = blockRange(inode.content, 0, blocksFor(inode.size))
  let dataBytes = 0
  for await (const { valueBytes } of source.locations(BLOCKS, range)) dataBytes += valueBytes
  yield nodeRecord(path, inode, dataBytes)

  const run: Buffer[] = []
  let [start, end] = [0, 0]
  for await (const location of source.locations(BLOCKS, range)) {
    const offset = blockOf(location.key) * BLOCK_BYTES
    if (run.length > 0 && (offset !== end || end - start >= STEP_BYTES))
      yield dataRecord(start, Buffer.concat(run.splice(0)))
    if (run.length === 0) start = offset
    run.push(await source.value(location))
    end = offset + location.valueBytes
  }
  if (run.length > 0) yield dataRecord(start, Buffer.concat(run))
}
