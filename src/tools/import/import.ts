import type { RawChange } from '../../control/protocol.js'
import { hasCode, messageOf, SegstoreError } from '../../errors.js'
import { MAX_VALUE_BYTES } from '../../format/limits.js'
import { DEFAULT_TABLE, type TableName } from '../../store/engine.js'
import { Batches } from '../batches.js'
import { WrongShape } from '../fields.js'
import { type ExportRecord, parseRecord, type Put } from '../records.js'
import { keyOf, parseObject, trimLine } from './documents.js'
import { openInput } from './input.js'
import { Lines } from './lines.js'
import { Target } from './target.js'
import { TreeImport } from './tree.js'

export interface ImportOptions {
  /** The lines are the user's own: each is stored as it is, under the key in this field. */
  keyField?: string
  /** For lines that name none. */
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

/** An import has stopped. The records before `line` are stored, durably, and none from it on. */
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
    return await new Import(new Lines(await openInput(chunks), options.encoding), target, options).run()
  } finally {
    await target.close()
  }
}

class Import {
  private readonly report: ImportReport = { stored: 0, replaced: 0 }
  private readonly batches = new Batches((changes) => this.commit(changes))
  private readonly texts: AsyncIterator<string>
  private tree: TreeImport | undefined
  /** The first line of the keys that wait in the batch. */
  private waitingLine: number | undefined
  private awaitsEnd = false

  constructor(
    private readonly lines: Lines,
    private readonly target: Target,
    private readonly options: ImportOptions,
  ) {
    this.texts = lines[Symbol.asyncIterator]()
  }

  async run(): Promise<ImportReport> {
    try {
      try {
        await this.storeAll()
      } finally {
        await this.batches.flush()
        await this.tree?.finish()
      }
      // An empty input still makes its store.
      if (this.report.stored === 0) await this.target.write([])
      return this.report
    } catch (error) {
      throw new ImportStopped(this.waitingLine ?? this.lines.number, this.report, error)
    }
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
    for (let text = await this.texts.next(); !text.done; text = await this.texts.next()) {
      const line = trimLine(text.value)
      if (line !== '') return this.parse(line)
    }
    return undefined
  }

  private parse(line: string): ExportRecord {
    const { keyField } = this.options
    const object = parseObject(line)
    if (keyField !== undefined) {
      if (object.segstore === 'export') throw new Error('This is an export of segstore. Import it without --key.')
      return { type: 'put', table: DEFAULT_TABLE, key: keyOf(line, object, keyField), value: Buffer.from(line) }
    }
    try {
      return parseRecord(object)
    } catch (cause) {
      if (!(cause instanceof WrongShape) || this.awaitsEnd) throw cause
      const advice = 'If these are lines of your own, say which field holds the key: --key FIELD.'
      throw new Error(`${cause.message} ${advice}`, { cause })
    }
  }

  private async put(record: Put): Promise<void> {
    if (record.value.length > MAX_VALUE_BYTES) throw new Error('The value is over the limit of 256 MiB.')
    const table = record.table === DEFAULT_TABLE ? (this.options.table ?? DEFAULT_TABLE) : record.table
    const compress = record.compress || this.options.compress
    // Only a delete tells whether the key was there. It writes nothing for a key that was not.
    await this.batches.add({ type: 'delete', table, key: record.key }, { ...record, table, compress })
    this.waitingLine ??= this.lines.number
  }

  private async commit(changes: RawChange[]): Promise<void> {
    const results = await this.target.write(changes)
    this.waitingLine = undefined
    this.report.stored += changes.length / 2
    this.report.replaced += changes.filter(({ type }, at) => type === 'delete' && results[at]).length
  }
}
