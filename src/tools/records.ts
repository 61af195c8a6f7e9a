// The lines of an export, in both directions. docs/backup.md describes them.
import { checkKey, checkName } from '../api/checks.js'
import { isDirectory, isSymlink, PERMISSION_BITS, type Inode, type RawName } from '../files/layout.js'
import { COMPRESSED } from '../format/entry.js'
import { DEFINITIONS, isDerivedTable, RECEIPTS } from '../format/table-definition.js'
import { DEFAULT_TABLE, INTERNAL_TABLE_PREFIX, type Location, type TableName } from '../store/engine.js'
import { isEarlierIndex } from '../store/tables/earlier-indexes.js'
import type { RawChange } from './changes.js'
import { type BytesField, bytesField } from './bytes.js'
import { type DefinitionLine, type DefinitionRecord, parseDefinition } from './definition-lines.js'
import { Fields } from './fields.js'
import { type KeyField, keyField, structuredBytes, type TableForm, tupleBytes, valueAsJson } from './table-form.js'
import { fromTypedJson } from './typed-json.js'
import type { Json } from './typed-json.js'

const EXPORT_VERSION = 2
const NODE_TYPES = ['directory', 'file', 'symlink'] as const

/** A directory, a file or a symbolic link. A file's `Data` follow it, and what they leave out is a hole. */
export interface TreeNode {
  type: (typeof NODE_TYPES)[number]
  path: Buffer
  mode: number
  atimeMs: number
  mtimeMs: number
  size: number
  /** Of a file: the bytes of the `Data` that follow. */
  dataBytes: number
  target?: Buffer
}

export interface Data {
  type: 'data'
  offset: number
  bytes: Buffer
}

export type Put = RawChange & { type: 'put'; value: Uint8Array }
export type ExportRecord =
  Put | DefinitionRecord | TreeNode | Data | { type: 'start'; files: boolean } | { type: 'end' }

const isFileTable = (table: TableName): boolean => table.startsWith(`${INTERNAL_TABLE_PREFIX}files.`)
/** Files travel by their paths, and indexes are rebuilt. */
export const travelsAsKeys = (table: TableName): boolean =>
  !isFileTable(table) && !isDerivedTable(table) && !isEarlierIndex(table) && table !== DEFINITIONS && table !== RECEIPTS

export interface EntryLine extends KeyField<'key'>, BytesField<'value'> {
  table?: string
  /** In place of `value`. */
  structured?: Json
  /** Null for never, in spite of the table's ttl. */
  expiresAtMs?: number | null
  compress?: boolean
}

type NodeLine = Omit<TreeNode, 'path' | 'target' | 'size' | 'dataBytes'> &
  Partial<Pick<TreeNode, 'size' | 'dataBytes'>> &
  BytesField<'path' | 'target'>
type DataLine = Omit<Data, 'bytes'> & BytesField<'data'>
type MarkLine = { segstore: 'export'; version: number; files: boolean } | { segstore: 'end' }
export type ExportLine = EntryLine | DefinitionLine | NodeLine | DataLine | MarkLine

export const startRecord = (files: boolean): MarkLine => ({ segstore: 'export', version: EXPORT_VERSION, files })
export const END_RECORD: MarkLine = { segstore: 'end' }

export function entryRecord(
  table: TableName,
  { key, expiresAtMs, flags }: Location,
  value: Buffer | undefined,
  form: TableForm,
): EntryLine {
  const structured = value && valueAsJson(value, form)
  return {
    table: table === DEFAULT_TABLE ? undefined : table,
    ...keyField('key', key, form),
    ...(value && (structured === undefined ? bytesField('value', value) : { structured })),
    expiresAtMs: expiresAtMs || (form.hasTtl ? null : undefined),
    compress: flags & COMPRESSED ? true : undefined,
  }
}

export function nodeRecord(path: RawName, inode: Inode, dataBytes: number): NodeLine {
  const { mode, atimeMs, mtimeMs, size, target } = inode
  const common = { ...bytesField('path', Buffer.from(path, 'latin1')), mode: mode & PERMISSION_BITS, atimeMs, mtimeMs }
  if (isDirectory(inode)) return { type: 'directory', ...common }
  if (isSymlink(inode)) return { type: 'symlink', ...common, ...bytesField('target', Buffer.from(target, 'latin1')) }
  return { type: 'file', ...common, size, dataBytes }
}

export const dataRecord = (offset: number, bytes: Buffer): DataLine => ({
  type: 'data',
  offset,
  ...bytesField('data', bytes),
})

/** Throws, with the cause, for an object that no export holds. */
export function parseRecord(object: Record<string, unknown>): ExportRecord {
  const fields = new Fields(object)
  const record =
    'segstore' in object ? parseMark(fields) : 'type' in object ? parseTreeRecord(fields) : parsePut(fields)
  fields.refuseOthers()
  return record
}

function parseMark(fields: Fields): ExportRecord {
  const mark = fields.choice('segstore', ['export', 'table', 'end'])
  if (mark === 'end') return { type: 'end' }
  if (mark === 'table') return parseDefinition(fields)
  const version = fields.whole('version')
  if (version > EXPORT_VERSION) throw new Error(`This export has version ${version}. Upgrade segstore to read it.`)
  return { type: 'start', files: fields.flag('files') }
}

function parsePut(fields: Fields): Put {
  const table = fields.has('table') ? fields.text('table') : DEFAULT_TABLE
  if (!travelsAsKeys(table)) throw new Error(`The table ${JSON.stringify(table)} is segstore's own.`)
  checkName(table.startsWith(INTERNAL_TABLE_PREFIX) ? table.slice(1) : table, "A table's name")
  const key = fields.isArray('key') ? tupleBytes(fromTypedJson(fields.json('key'))) : fields.bytes('key')
  const value = fields.has('structured')
    ? structuredBytes(fromTypedJson(fields.json('structured')))
    : fields.bytes('value')
  checkKey(key)
  const expiresAtMs = fields.isNull('expiresAtMs') ? Infinity : fields.having('expiresAtMs')?.whole('expiresAtMs')
  return { type: 'put', table, key, value, expiresAtMs, compress: fields.flag('compress') }
}

function parseTreeRecord(fields: Fields): TreeNode | Data {
  const type = fields.choice('type', [...NODE_TYPES, 'data'] as const)
  if (type === 'data') return { type, offset: fields.whole('offset'), bytes: fields.bytes('data') }
  return {
    type,
    path: fields.bytes('path'),
    mode: fields.whole('mode', PERMISSION_BITS),
    atimeMs: fields.number('atimeMs'),
    mtimeMs: fields.number('mtimeMs'),
    size: type === 'file' ? fields.whole('size') : 0,
    dataBytes: type === 'file' ? fields.whole('dataBytes') : 0,
    target: type === 'symlink' ? fields.bytes('target') : undefined,
  }
}
