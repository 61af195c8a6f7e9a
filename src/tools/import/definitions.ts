import { checkSample } from '../../api/definitions.js'
import { KEY_ENCODINGS, type KeyEncodingName } from '../../encodings/keys.js'
import { encodingNamed, VALUE_ENCODINGS } from '../../encodings/values.js'
import { type IndexSpec, signatureOf } from '../../format/table-definition.js'
import { DEFAULT_TABLE, type TableName, type Writer } from '../../store/engine.js'
import { Declaration, isComputable, isView, UNNAMED_INDEX } from '../../store/tables/declaration.js'
import { declare, declared, isEmpty } from '../../store/tables/definitions.js'
import { lacksFunction } from '../../store/tables/refusals.js'
import { finishBuilds, stuckIndexes, whyStuck } from '../definitions.js'
import type { Target } from './target.js'

/**
 * Saves an export's definitions. They add to what the store has saved, and replace none of it.
 *
 * An empty table gets its encodings and indexes after its keys. So it takes whatever the original held, also past a unique index
 * that no command can check, or one whose build was stuck. Any other table gets them first, and checks each key.
 */
export class DefinitionImport {
  readonly notes: string[] = []
  private readonly tables = new Set<TableName>()
  private waiting: { table: TableName; declaration: Declaration } | undefined

  constructor(
    private readonly target: Target,
    private readonly force = false,
  ) {}

  /** Call it when all earlier keys have been written. */
  async add(table: TableName, declaration: Declaration): Promise<void> {
    await this.saveWaiting()
    const engine = await this.target.engine()
    const { waits, notes } = await engine.write((writer) => {
      const lacking = lackingOf(writer, table, declaration)
      const definition = declared(writer, table, lacking, false)
      const notes = differences(writer, table, declaration)
      if (isEmpty(writer, table)) {
        declare(writer, table, refusingNothing(declaration), false)
        return { waits: true, notes }
      }
      if (table !== DEFAULT_TABLE) checkStored(writer, table, declaration)
      const unchecked = definition?.indexes.find((index) => index.unique && !isComputable(index, definition))
      if (unchecked && !this.force) throw lacksFunction(table, unchecked)
      declare(writer, table, lacking, false)
      return { waits: false, notes }
    })
    this.tables.add(table)
    this.notes.push(...notes)
    if (waits) this.waiting = { table, declaration }
  }

  async finish(): Promise<void> {
    await this.saveWaiting()
    if (this.tables.size === 0) return
    const engine = await this.target.engine()
    await finishBuilds(engine)
    for (const table of this.tables) {
      for (const index of stuckIndexes(engine.definition(table))) {
        this.notes.push(await engine.reading(() => whyStuck(engine, table, index)))
      }
    }
  }

  private async saveWaiting(): Promise<void> {
    if (!this.waiting) return
    const { table, declaration } = this.waiting
    this.waiting = undefined
    const engine = await this.target.engine()
    await engine.write((writer) => declare(writer, table, lackingOf(writer, table, declaration), false))
  }
}

/** The part of a declaration that refuses no key. It says whether keys may be evicted, so it cannot wait for them. */
function refusingNothing({ settings }: Declaration): Declaration {
  const [encoding, keyEncoding] = [settings.encoding, settings.keyEncoding].map((name) =>
    isView(name) ? name : undefined,
  )
  return new Declaration({ ...settings, encoding, keyEncoding })
}

/** Leaves out the indexes whose names the table has already. */
function lackingOf(writer: Writer, table: TableName, { settings, indexes }: Declaration): Declaration {
  const names = writer.definition(table)?.indexes.map(({ name }) => name) ?? []
  const isLacking = ({ name }: IndexSpec): boolean =>
    name === UNNAMED_INDEX ? names.length === 0 : !names.includes(name)
  return new Declaration(settings, indexes.filter(isLacking))
}

/** A sentence on each thing that the table has otherwise than the export. */
function differences(writer: Writer, table: TableName, { settings, indexes }: Declaration): string[] {
  const saved = writer.definition(table)
  const untokened = (index: IndexSpec): string => signatureOf({ ...index, token: undefined })
  const differs = (index: IndexSpec): boolean =>
    saved?.indexes.some((own) => own.name === index.name && untokened(own) !== untokened(index)) ?? false
  const names = (['compression', 'ttlMs', 'evict', 'maxBytes'] as const).filter(
    (name) => settings[name] !== undefined && saved?.[name] !== undefined && saved[name] !== settings[name],
  )
  const parts = [...names, ...indexes.filter(differs).map(({ name }) => `index ${JSON.stringify(name)}`)]
  return parts.map((part) => `Table ${JSON.stringify(table)} keeps its own ${part}, which differs from the export's.`)
}

function checkStored(writer: Writer, table: TableName, { settings }: Declaration): void {
  const values = encodingNamed(settings.encoding ?? 'buffer') ?? VALUE_ENCODINGS.buffer
  const keys = KEY_ENCODINGS[(settings.keyEncoding ?? 'utf8') as KeyEncodingName]
  checkSample(writer, table, writer.definition(table), { values, keys })
}
