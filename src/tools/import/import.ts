import { hasCode, messageOf, SegstoreError } from '../../errors.js'
import { MAX_VALUE_BYTES } from '../../format/limits.js'
import { DEFAULT_TABLE, INTERNAL_TABLE_PREFIX, type TableName } from '../../store/engine.js'
import { escapeText } from '../../terminal/escape.js'
import { counted } from '../../terminal/units.js'
import { Batches } from '../batches.js'
import type { RawChange } from '../changes.js'
import type { DefinitionRecord } from '../definition-lines.js'
import { WrongShape } from '../fields.js'
import { type ExportRecord, parseRecord, type Put } from '../records.js'
import type { TableForm } from '../table-form.js'
import { refuseRounding } from '../typed-json.js'
import type { CsvOptions } from './csv.js'
import { DefinitionImport } from './definitions.js'
import { type Document, type DocumentReader, keyOf, valueOf } from './documents.js'
import { openText } from './input.js'
import { piecesOf } from './lines.js'
import { peek } from './peek.js'
import { SeenKeys } from './seen-keys.js'
import { Target } from './target.js'
import { passOver, TreeImport } from './tree.js'

export const FORMATS = ['json', 'csv'] as const
export const DUPLICATES = ['first', 'last'] as const

/** Paths are kept apart from keys under this name, which no imported table can have. */
const PATHS = `${INTERNAL_TABLE_PREFIX}files.paths`

export interface ImportOptions extends CsvOptions {
  /** The records are the user's own: each is stored as JSON, under the key in this field. */
  keyField?: string
  /** By default, JSON is what starts with a brace or a bracket. */
  format?: (typeof FORMATS)[number]
  /** Which record to keep of those that have one key. By default, the second stops the import. */
  duplicates?: (typeof DUPLICATES)[number]
  /** The file's, which may tell what it is. */
  name?: string
  /** Gets a sentence on each thing that the user did not ask for. */
  onNote?: (note: string) => void
  /** For records that name none. */
  table?: TableName
  compress?: boolean
  /** For input that has no byte-order mark, and is not UTF-8. */
  encoding?: string
  /** Put past a unique index that no one can check. */
  force?: boolean
}

export interface ImportReport {
  /** Keys, files, directories and links. */
  stored: number
  /** Of those, keys that had a value: from before, or, where the last duplicate is kept, from an earlier line. */
  replaced: number
}

/** An import has stopped. The records before the one that starts in `line` are stored, durably, and no others. */
export class ImportStopped extends Error {
  constructor(
    readonly line: number,
    readonly report: ImportReport,
    cause: unknown,
  ) {
    const code = cause instanceof SegstoreError && !hasCode(cause, 'SEGSTORE_INVALID') ? ` (${cause.code})` : ''
    super(messageOf(cause).replace(/(?<![.?])$/, '.') + code, { cause })
  }
}

export async function importLines(
  directory: string,
  chunks: AsyncIterable<Buffer>,
  options: ImportOptions = {},
): Promise<ImportReport> {
  const target = new Target(directory, options.force)
  try {
    const pieces = piecesOf(await openText(chunks, options.name, options.encoding))
    const { head, all } = await peek(pieces, (piece) => piece.trim() !== '')
    const first = head.at(-1)?.trimStart().at(0)
    return await new Import(await readerOf(all, first, options), first === undefined, target, options).run()
  } finally {
    await target.close()
  }
}

/** `first` is the first character that is not white space. */
async function readerOf(
  pieces: AsyncIterable<string>,
  first: string | undefined,
  options: ImportOptions,
): Promise<DocumentReader> {
  const { format, name = '' } = options
  const isNamedJson = /\.(nd)?jsonl?(\.gz)?$/i.test(name)
  // The title above a table may start with a bracket.
  const startsAsJson = first === '{' || (first === '[' && !/\.[ct]sv(\.gz)?$/i.test(name))
  const isJson = first === undefined || (format ? format === 'json' : startsAsJson || isNamedJson)
  return isJson
    ? new (await import('./json.js')).JsonReader(pieces)
    : new (await import('./csv.js')).CsvReader(pieces, options)
}

class Import {
  private readonly report: ImportReport = { stored: 0, replaced: 0 }
  private readonly batches = new Batches((changes) => this.commit(changes))
  private readonly documents: AsyncIterator<Document, void>
  private readonly definitions: DefinitionImport
  /** Of the table that the user's own records go to. */
  private form: TableForm = {}
  private readonly seen = new SeenKeys()
  private duplicatesLeftOut = 0
  private tree: TreeImport | undefined
  /** The first line of the keys that wait in the batch. */
  private waitingLine: number | undefined
  private awaitsEnd = false

  constructor(
    private readonly reader: DocumentReader,
    private readonly isEmpty: boolean,
    private readonly target: Target,
    private readonly options: ImportOptions,
  ) {
    this.documents = reader.documents()
    this.definitions = new DefinitionImport(target, options.force)
  }

  async run(): Promise<ImportReport> {
    try {
      try {
        await this.storeAll()
      } finally {
        await this.batches.flush()
        await this.tree?.finish()
        await this.definitions.finish()
      }
      // An empty input still makes its store.
      if (this.report.stored === 0) await this.target.write([])
    } catch (error) {
      throw new ImportStopped(this.waitingLine ?? this.line, this.report, error)
    }
    for (const note of await this.notes()) this.options.onNote?.(note)
    return this.report
  }

  private get line(): number {
    return this.reader.line
  }

  private async notes(): Promise<string[]> {
    const { stored, replaced } = this.report
    const emptiness = this.isEmpty
      ? 'The input is empty. If a program wrote it, that may have failed.'
      : 'The input holds no records.'
    const leftOut = `Left out ${counted(this.duplicatesLeftOut, 'record')} whose key had come before.`
    return [
      ...this.reader.notes,
      ...this.definitions.notes,
      ...(this.duplicatesLeftOut > 0 ? [leftOut] : []),
      ...(stored === 0 ? [emptiness] : await this.target.sideEffects(stored - replaced)),
    ]
  }

  private async storeAll(): Promise<void> {
    const { keyField, table = DEFAULT_TABLE } = this.options
    if (keyField !== undefined) this.form = await this.target.formOf(table)
    for (let record = await this.next(); record; record = await this.next()) {
      if (record.type === 'put') await this.put(record)
      else if (record.type === 'table') await this.define(record)
      else if (record.type === 'end') this.awaitsEnd = false
      else if (record.type === 'data') throw new Error('This data belongs to no file.')
      else if (record.type === 'start') {
        this.refuseOpenExport()
        this.awaitsEnd = true
        if (record.files) await this.openTree()
      } else if (record.type === 'directory' || this.isKept(PATHS, record.path)) {
        await (await this.openTree()).add(record, () => this.next())
        this.report.stored++
      } else await passOver(record, () => this.next())
    }
    this.refuseOpenExport()
  }

  private async define(record: DefinitionRecord): Promise<void> {
    await this.batches.flush()
    await this.definitions.add(this.tableFor(record), record.declaration)
  }

  private tableFor({ table }: { table: TableName }): TableName {
    return table === DEFAULT_TABLE ? (this.options.table ?? DEFAULT_TABLE) : table
  }

  private isKept(table: TableName, key: Uint8Array): boolean {
    const { duplicates } = this.options
    const earlierLine = duplicates === 'last' ? undefined : this.seen.add(table, key, this.line)
    if (earlierLine === undefined) return true
    if (duplicates === undefined) {
      const what = `${table === PATHS ? 'path' : 'key'} "${escapeText(key)}"`
      const advice = 'Say which to keep: --duplicates first or --duplicates last.'
      throw new Error(`The ${what} comes twice, first in line ${earlierLine}. ${advice}`)
    }
    this.duplicatesLeftOut++
    return false
  }

  private refuseOpenExport(): void {
    if (this.awaitsEnd) throw new Error('The export has no end mark: it was cut short, or its store was damaged.')
  }

  private async openTree(): Promise<TreeImport> {
    await this.batches.flush()
    return (this.tree ??= new TreeImport(await this.target.volume()))
  }

  private async next(): Promise<ExportRecord | undefined> {
    const document = (await this.documents.next()).value
    return document ? this.parse(document) : undefined
  }

  private parse(document: Document): ExportRecord {
    const { keyField } = this.options
    const object = 'object' in document ? document.object : {}
    if (keyField !== undefined) {
      if (object.segstore === 'export') throw new Error('This is an export of segstore. Import it without --key.')
      return {
        type: 'put',
        table: DEFAULT_TABLE,
        key: keyOf(document, keyField, this.form),
        value: valueOf(document, this.form),
      }
    }
    if ('structured' in object || Array.isArray(object.key)) refuseRounding(document.text, object)
    try {
      return parseRecord(object)
    } catch (cause) {
      if (!(cause instanceof WrongShape) || this.awaitsEnd) throw cause
      const advice = 'If these are records of your own, say which field holds the key: --key FIELD.'
      throw new Error(`${cause.message} ${advice}`, { cause })
    }
  }

  private async put(record: Put): Promise<void> {
    if (record.value.length > MAX_VALUE_BYTES) throw new Error('The value is over the limit of 256 MiB.')
    const table = this.tableFor(record)
    if (!this.isKept(table, record.key)) return
    const compress = record.compress || this.options.compress
    // A key that an export has without an expiry had none, whatever ttl its new table has.
    const expiresAtMs = record.expiresAtMs ?? (this.awaitsEnd ? Infinity : undefined)
    // Only a delete tells whether the key was there. It writes nothing for a key that was not.
    await this.batches.add({ type: 'delete', table, key: record.key }, { ...record, table, compress, expiresAtMs })
    this.waitingLine ??= this.line
  }

  private async commit(changes: RawChange[]): Promise<void> {
    const results = await this.target.write(changes)
    this.waitingLine = undefined
    this.report.stored += changes.length / 2
    this.report.replaced += changes.filter(({ type }, at) => type === 'delete' && results[at]).length
  }
}
