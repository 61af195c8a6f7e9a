import { encodingNamed } from '../../encodings/values.js'
import { invalid } from '../../errors.js'
import { type IndexSpec, NO_DEFINITION, type RetiredIndex, signatureOf } from '../../format/table-definition.js'
import type { SavedIndex, TableDefinition, TableSettings } from '../../format/table-definition.js'

const MOST_RETIRED_INDEXES = 16
const MAX_INDEX_ID = 0xffff
/** Stands for the unique indexes that a table had in an earlier format, until any index is declared for it. */
export const UNNAMED_INDEX = ''

/** These only say how bytes are handed out, so any table can be read through them. */
export const isView = (encoding: string | undefined): boolean =>
  encoding === undefined || encoding === 'buffer' || encoding === 'utf8'

/** What is known of a table as a declaration meets it. */
export interface Circumstances {
  readonly table: string
  readonly exists: boolean
  readonly isEmpty: () => boolean
  /** Whether a program has just made the declaration. One that comes with a put may be long out of date. */
  readonly isFresh: boolean
}

/** What a program says of a table. What it leaves out stays as it is saved. */
export class Declaration {
  /** The last definition that already said all that this does. Puts compare it by identity, and skip `applyTo`. */
  metBy: TableDefinition | undefined
  readonly text: string

  constructor(
    readonly settings: TableSettings,
    readonly indexes: readonly IndexSpec[] = [],
  ) {
    this.text = JSON.stringify([settings, indexes])
  }

  static parse(text: string): Declaration {
    return new Declaration(...(JSON.parse(text) as [TableSettings, IndexSpec[]]))
  }

  /** Whether it has nothing to add to a table that exists. */
  get isOnlyView(): boolean {
    const { encoding, keyEncoding, ...others } = this.settings
    const saysMore = this.indexes.length > 0 || Object.values(others).some((value) => value !== undefined)
    return isView(encoding) && isView(keyEncoding) && !saysMore
  }

  /** The definition with this declaration in force: `saved` itself if that changes nothing. */
  applyTo(saved: TableDefinition | undefined, circumstances: Circumstances): TableDefinition | undefined {
    const { encoding, keyEncoding, ...options } = this.settings
    let definition: TableDefinition = {
      ...(saved ?? NO_DEFINITION),
      encoding: chooseEncoding('encoding', encoding, saved, circumstances),
      keyEncoding: chooseEncoding('keyEncoding', keyEncoding, saved, circumstances),
    }
    for (const [name, value] of Object.entries(options)) {
      if (value !== undefined && (circumstances.isFresh || !(name in definition)))
        definition = { ...definition, [name]: value }
    }
    for (const index of this.indexes) definition = withIndex(definition, index, circumstances)
    checkSense(definition, circumstances.table)
    return JSON.stringify(definition) === JSON.stringify(saved ?? NO_DEFINITION) ? saved : definition
  }
}

export function withoutIndex(definition: TableDefinition, index: SavedIndex, by: RetiredIndex['by']): TableDefinition {
  const retired = [...definition.retired, { signature: signatureOf(index), by }].slice(-MOST_RETIRED_INDEXES)
  return { ...definition, indexes: definition.indexes.filter((each) => each !== index), retired }
}

export function withBuild(definition: TableDefinition, id: number, build: SavedIndex['build']): TableDefinition {
  return { ...definition, indexes: definition.indexes.map((index) => (index.id === id ? { ...index, build } : index)) }
}

/** Whether any process can work out the index's entries, and not only one that has the program's own code. */
export const isComputable = ({ fields }: IndexSpec, { encoding = 'buffer' }: TableDefinition): boolean =>
  fields !== undefined && encodingNamed(encoding) !== undefined

function chooseEncoding(
  option: 'encoding' | 'keyEncoding',
  declared: string | undefined,
  saved: TableDefinition | undefined,
  { table, exists, isEmpty, isFresh }: Circumstances,
): string | undefined {
  const present = saved?.[option]
  const isDefault = declared === (option === 'encoding' ? 'buffer' : 'utf8')
  if (isView(declared)) return exists || saved || isDefault ? present : declared
  if (isView(present) || present === declared || (isFresh && isEmpty())) return declared
  const problem = `Table ${JSON.stringify(table)} is stored with ${option}: '${present}', and cannot be used with '${declared}'.`
  throw invalid(`${problem} Leave the option out, or copy the data to a new table.`)
}

function withIndex(definition: TableDefinition, spec: IndexSpec, circumstances: Circumstances): TableDefinition {
  const { isFresh, isEmpty, table } = circumstances
  const signature = signatureOf(spec)
  const present = definition.indexes.find(({ name }) => name === spec.name)
  if (present && signatureOf(present) === signature) {
    return isFresh && present.build === 'stuck' ? withBuild(definition, present.id, 'running') : definition
  }
  const retired = definition.retired.find((each) => each.signature === signature)
  if (retired && !(isFresh && retired.by === 'drop' && !present)) return definition
  const others = present ? withoutIndex(definition, present, 'replacement') : definition
  const id = definition.lastIndexId + 1
  if (id > MAX_INDEX_ID)
    throw invalid(`Table ${JSON.stringify(table)} has had ${MAX_INDEX_ID} indexes. Copy it to a new one.`)
  return {
    ...others,
    indexes: [
      ...others.indexes.filter(({ name }) => name !== UNNAMED_INDEX),
      { ...spec, id, build: isEmpty() ? undefined : 'running' },
    ],
    retired: others.retired.filter((each) => each !== retired),
    lastIndexId: id,
  }
}

function checkSense({ encoding, indexes, evict, maxBytes }: TableDefinition, table: string): void {
  const name = `Table ${JSON.stringify(table)}`
  if (isView(encoding) && indexes.some(({ fields }) => fields)) {
    throw invalid(
      `${name} holds plain bytes or text, which have no fields to index. Give it encoding: 'json' or 'structured'.`,
    )
  }
  if (maxBytes && !evict) throw invalid(`${name} can have maxBytes only with evict: true.`)
}
