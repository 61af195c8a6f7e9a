// A consumer of `store.changes()`, which keeps a copy of some tables with text keys.
import assert from 'node:assert/strict'

export async function positionOf(store) {
  const snapshot = store.snapshot()
  return snapshot.position().finally(() => snapshot.close())
}

const isIn = (key, { prefix = '', gt, gte, lt, lte } = {}) =>
  key.startsWith(prefix) && !(key <= gt || key < gte || key >= lt || key > lte)

export class Mirror {
  /** By name: key → { value, expiresAtMs }. */
  tables
  position
  commits = 0

  constructor(names) {
    this.tables = new Map(names.map((name) => [name, new Map()]))
  }

  forget() {
    this.position = undefined
  }

  apply({ position, changes }) {
    for (const { type, table, key, value, expiresAtMs = Infinity, range } of changes) {
      const rows = this.tables.get(table)
      if (type === 'put') rows.set(key, { value, expiresAtMs })
      else if (type === 'delete') rows.delete(key)
      else for (const each of rows.keys()) if (isIn(each, range)) rows.delete(each)
    }
    this.position = position
    this.commits++
  }

  /** No one may write meanwhile. It knows the end by a put of its own, in a table that it drops again. */
  async catchUp(store, tableOf) {
    if (!this.position) await this.load(store, tableOf)
    const end = store.table('end of the changes')
    const mark = await positionOf(store)
    const feed = store.changes({ after: this.position, tables: [...[...this.tables.keys()].map(tableOf), end] })
    await end.put(mark, '')
    await store.dropTable('end of the changes')
    for await (const { position, changes } of feed) {
      this.apply({ position, changes: changes.filter(({ table }) => this.tables.has(table)) })
      if (changes.some(({ key }) => key === mark)) return
    }
    assert.fail('the changes ended')
  }

  async load(store, tableOf) {
    this.position = await positionOf(store)
    for (const [name, rows] of this.tables) {
      const table = tableOf(name)
      rows.clear()
      for await (const [key, value] of table.entries())
        rows.set(key, { value, expiresAtMs: await table.expiresAt(key) })
    }
  }
}
