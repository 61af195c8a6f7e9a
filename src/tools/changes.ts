import { checkKey, checkName } from '../api/checks.js'
import { type Engine, INTERNAL_TABLE_PREFIX, type PutOptions, type TableName } from '../store/engine.js'

/** A change as a command or an import has it. What it leaves out is as its table's definition says. */
export interface RawChange extends Pick<PutOptions, 'expiresAtMs' | 'compress'> {
  type: 'put' | 'delete'
  table: TableName
  key: Uint8Array
  value?: Uint8Array
}

export interface ChangeOptions {
  sync?: boolean | undefined
  /** Put even past a unique index by function, which only its application can check. */
  force?: boolean | undefined
  /** For a copy of a whole store, to which no table's definition applies. */
  isVerbatim?: boolean | undefined
}

/** Commits the changes as one. Resolves to true for each put, and for each delete whose key was there. */
export async function writeChanges(
  engine: Engine,
  changes: readonly RawChange[],
  options: ChangeOptions = {},
): Promise<boolean[]> {
  for (const { table, key } of changes) {
    if (table.startsWith(INTERNAL_TABLE_PREFIX)) continue
    checkName(table, "A table's name")
    checkKey(key)
  }
  const batch = engine.newBatch()
  batch.isVerbatim = options.isVerbatim === true
  const compresses = (table: TableName): boolean | undefined =>
    batch.isVerbatim ? undefined : engine.definition(table)?.compression
  const deletes = changes.map(({ type, table, key, value, expiresAtMs, compress }) =>
    type === 'delete'
      ? batch.delete(table, key)
      : void batch.put(table, key, value!, {
          expiresAtMs,
          compress: compress ?? compresses(table),
          isForced: options.force,
        }),
  )
  await engine.submit(batch, options.sync)
  return deletes.map((change) => change?.existed ?? true)
}
