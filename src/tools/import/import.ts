import type { RawChange } from '../../control/protocol.js'
import { hasCode, messageOf, SegstoreError } from '../../errors.js'
import { MAX_VALUE_BYTES } from '../../format/limits.js'
import { DEFAULT_TABLE, type TableName } from '../../store/engine.js'
import { Batches } from '../batches.js'
import { WrongShape } from '../fields.js'
import { type ExportRecord, parseRecord, type Put } from '../records.js'
import { type Document, type DocumentReader, keyOf } from './documents.js'
import { openInput } from './input.js'
import { Target } from './target.js'
import { Text } from './text.js'
import { TreeImport } from './tree.js'

export const FORMATS = ['json', 'csv'] as const

export interface ImportOptions {
  /** The records are the user's own: each is stored as JSON, under the key in this field. */
  keyField?: string
  /** By default, JSON is what starts with a brace or a bracket. */
  format?: (typeof FORMATS)[number]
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
  /** Of those, keys that had a value: from before, or from an earlier line. */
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
    return await new Import(new Text(await openInput(chunks, options.name), options.encoding), target, options).run()
  } finally {
    await target.close()
  }
}

async function readerOf(
  text: Text,
  { format, keyField, name = '' }: ImportOptions,
): Promise<DocumentReader | undefined> {
  const first = await text.firstCharacter()
  if (first === undefined) return undefined
  const isNamedJson = /\.(nd)?jsonl?(\.gz)?$/i.test(name)
  // The title above a table may start with a bracket.
  const startsAsJson = first === '{' || (first === '[' && !/\.[ct]sv(\.gz)?$/i.test(name))
  if (format ? format === 'json' : startsAsJson || isNamedJson) return new (await import('./json.js')).JsonReader(text)
  return new (await import('./csv.js')).CsvReader(text, keyField)
}

class Import {
  private readonly report: ImportReport = { stored: 0, replaced: 0 }
  private readonly batches = new Batches((changes) => this.commit(changes))
  private reader: DocumentReader | undefined
  private documents: AsyncIterator<Document, void> | undefined
  private tree: TreeImport | undefined
  /** The first line of the keys that wait in the batch. */
  private waitingLine: number | undefined
  private awaitsEnd = false

  constructor(
    private readonly text: Text,
    private readonly target: Target,
    private readonly options: ImportOptions,
  ) {}

  async run(): Promise<ImportReport> {
    try {
      try {
        this.reader = await readerOf(this.text, this.options)
        this.documents = this.reader?.documents()
        await this.storeAll()
      } finally {
        await this.batches.flush()
        await this.tree?.finish()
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
    return (this.reader ?? this.text).line
  }

  private async notes(): Promise<string[]> {
    const { stored, replaced } = this.report
    const emptiness = this.reader
      ? 'The input holds no records.'
      : 'The input is empty. If a program wrote it, that may have failed.'
    return [
      ...(this.reader?.notes ?? []),
      ...(stored === 0 ? [emptiness] : await this.target.sideEffects(stored - replaced)),
    ]
  }

  private async storeAll(): Promise<void> {
    for (let record = await this.next(); record; record = await this.next()) {
      if (record.type === 'put') await this.put(record)
      else if (record.type === 'end') this.awaitsEnd = false
      else if (record.type === 'data') throw new Error('This data belongs to no file.')
      else if (record.type === 'start') {
        this.refuseOpenExport()
        this.awaitsEnd = true
        if (record.files) await this.openTree()
      } else {
        await (await this.openTree()).add(record, () => this.next())
        this.report.stored++
      }
    }
    this.refuseOpenExport()
  }

  private refuseOpenExport(): void {
    if (this.awaitsEnd) throw new Error('The export has no end mark: it was cut short, or its store was damaged.')
  }

  private async openTree(): Promise<TreeImport> {
    await this.batches.flush()
    return (this.tree ??= new TreeImport(await this.target.volume()))
  }

  private async next(): Promise<ExportRecord | undefined> {
    const document = (await this.documents?.next())?.value
    return document ? this.parse(document) : undefined
  }

  private parse(document: Document): ExportRecord {
    const { keyField } = this.options
    const object = 'object' in document ? document.object : {}
    if (keyField !== undefined) {
      if (object.segstore === 'export') throw new Error('This is an export of segstore. Import it without --key.')
      return { type: 'put', table: DEFAULT_TABLE, key: keyOf(document, keyField), value: Buffer.from(document.text) }
    }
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
    const table = record.table === DEFAULT_TABLE ? (this.options.table ?? DEFAULT_TABLE) : record.table
    const compress = record.compress || this.options.compress
    // Only a delete tells whether the key was there. It writes nothing for a key that was not.
    await this.batches.add({ type: 'delete', table, key: record.key }, { ...record, table, compress })
    this.waitingLine ??= this.line
  }

  private async commit(changes: RawChange[]): Promise<void> {
    const results = await this.target.write(changes)
    this.waitingLine = undefined
    this.report.stored += changes.length / 2
    this.report.replaced += changes.filter(({ type }, at) => type === 'delete' && results[at]).length
  }
}
