import { mkdirSync } from 'node:fs'
import { join } from 'node:path'
import Database from 'better-sqlite3'
import { plusOne } from '../data.js'

const PAGE_BYTES = 4096

export async function openStore(directory, { synced, readOnly, valueBytes }) {
  mkdirSync(directory, { recursive: true })
  const db = new Database(join(directory, 'db'), { readonly: readOnly, timeout: 60_000 })
  const durability = `synchronous = ${synced ? 'FULL' : 'OFF'}` // NORMAL would sync at every checkpoint.
  db.pragma('cache_size = -65536') // in KiB: as large as segstore's
  if (!readOnly) {
    db.pragma('journal_mode = WAL')
    db.pragma(durability)
    // SQLite advises WITHOUT ROWID for rows under a twentieth of a page.
    const layout = valueBytes < PAGE_BYTES / 20 ? 'WITHOUT ROWID' : ''
    db.exec(`CREATE TABLE IF NOT EXISTS kv (key BLOB PRIMARY KEY, value BLOB) ${layout}`)
  }
  const upsert = db.prepare('INSERT INTO kv VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value')
  const select = db.prepare('SELECT value FROM kv WHERE key = ?').pluck()
  const range = db.prepare('SELECT key, value FROM kv WHERE key >= ? ORDER BY key LIMIT ?').raw()
  const put = (key, value) => upsert.run(key, value)
  return {
    put,
    putConcurrently: put,
    commit: db.transaction((puts) => puts.forEach(({ key, value }) => put(key, value))),
    increment: db.transaction((key) => put(key, plusOne(select.get(key)))).immediate,
    // A checkpoint syncs both files only if it has something to copy.
    sync: () =>
      db.exec(`PRAGMA synchronous = FULL; PRAGMA user_version = 1; PRAGMA wal_checkpoint; PRAGMA ${durability}`),
    reclaim: () => db.pragma('wal_checkpoint(TRUNCATE)'),
    get: (key) => select.get(key),
    getMany: db.transaction((keys) => keys.map((key) => select.get(key))),
    scan(start, limit, visit) {
      for (const [key, value] of range.all(start, limit)) visit(key, value)
    },
    pragma: (text) => db.pragma(text),
    close: () => db.close(),
  }
}
