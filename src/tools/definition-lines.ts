// A table's definition as a line of an export, in both directions.
import { checkName } from '../api/checks.js'
import { checkIndex } from '../api/indexes/declarations.js'
import { checkTableOptions } from '../api/table-options.js'
import { KEY_ENCODINGS } from '../encodings/keys.js'
import type { IndexSpec, TableDefinition, TableSettings } from '../format/table-definition.js'
import { DEFAULT_TABLE, type TableName } from '../store/engine.js'
import { Declaration, UNNAMED_INDEX } from '../store/tables/declaration.js'
import type { Fields } from './fields.js'

export interface DefinitionLine extends TableSettings {
  segstore: 'table'
  table?: string
  indexes: IndexSpec[]
}

export interface DefinitionRecord {
  type: 'table'
  table: TableName
  declaration: Declaration
}

export function definitionLine(table: TableName, definition: TableDefinition): DefinitionLine {
  const { encoding, keyEncoding, compression, ttlMs, evict, maxBytes } = definition
  const settings = {
    encoding,
    keyEncoding,
    compression,
    ttlMs: ttlMs ?? undefined,
    evict,
    maxBytes: maxBytes ?? undefined,
  }
  const indexes = definition.indexes.map(({ name, unique, fields, multi, version, token }) => {
    return { name, unique, fields, multi, version, token }
  })
  return { segstore: 'table', table: table === DEFAULT_TABLE ? undefined : table, ...settings, indexes }
}

export function parseDefinition(line: Fields): DefinitionRecord {
  const table = checkName(line.having('table')?.text('table') ?? DEFAULT_TABLE, "A table's name")
  const settings: TableSettings = {
    encoding: line.having('encoding')?.text('encoding'),
    keyEncoding: line.having('keyEncoding')?.choice('keyEncoding', Object.keys(KEY_ENCODINGS)),
    compression: line.having('compression')?.flag('compression'),
    ttlMs: line.having('ttlMs')?.number('ttlMs'),
    evict: line.having('evict')?.flag('evict'),
    maxBytes: line.having('maxBytes')?.number('maxBytes'),
  }
  checkTableOptions({ ttl: settings.ttlMs, maxBytes: settings.maxBytes })
  const indexes = line.having('indexes')?.objects('indexes')?.map(parseIndex)
  return { type: 'table', table, declaration: new Declaration(settings, indexes) }
}

/** It is held to the same rules as a program's declaration, with a stand-in for the function. */
function parseIndex(index: Fields): IndexSpec {
  const [name, unique] = [index.text('name'), index.flag('unique')]
  const token = index.has('fields') ? undefined : index.having('token')?.text('token')
  const options = index.has('fields')
    ? { fields: index.json('fields') as string[], unique, multi: index.flag('multi') }
    : { key: () => undefined, unique, version: index.having('version')?.json('version') as string | undefined }
  index.refuseOthers()
  return name === UNNAMED_INDEX ? { name, unique } : { ...checkIndex(name, options).spec, token }
}
