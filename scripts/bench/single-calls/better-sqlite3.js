import { mkdirSync } from 'node:fs'
import { join } from 'node:path'
import Database from 'better-sqlite3'
import { withCredit } from './records.js'

export async function openStore(directory, { synced }) {
  mkdirSync(directory, { recursive: true })
  const db = new Database(join(directory, 'db'))
  db.pragma('journal_mode = WAL')
  db.pragma(`synchronous = ${synced ? 'FULL' : 'NORMAL'}`)
  db.pragma('cache_size = -65536') // in KiB: as large as segstore's
  db.exec(`
    CREATE TABLE IF NOT EXISTS plain (key TEXT PRIMARY KEY, value TEXT) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS customers (key TEXT PRIMARY KEY, email TEXT UNIQUE, town TEXT, value TEXT);
    CREATE INDEX IF NOT EXISTS by_town ON customers (town)`)
  const byKey = db.prepare('SELECT value FROM plain WHERE key = ?').pluck()
  const fromKey = db.prepare('SELECT value FROM plain WHERE key >= ? ORDER BY key LIMIT ?').pluck()
  const byEmail = db.prepare('SELECT value FROM customers WHERE email = ?').pluck()
  const replace = db.prepare('REPLACE INTO plain VALUES (?, ?)')
  const insert = db.prepare('INSERT INTO customers VALUES (?, ?, ?, ?)')
  const get = (key) => JSON.parse(byKey.get(key))
  const put = (key, value) => replace.run(key, JSON.stringify(value))
  const putIndexed = (key, value) => insert.run(key, value.email, value.town, JSON.stringify(value))
  const inOneCommit = (write) => db.transaction((entries) => entries.forEach(([key, value]) => write(key, value)))
  return {
    fill: inOneCommit(put),
    fillIndexed: inOneCommit(putIndexed),
    get,
    scan: (start, limit) => fromKey.all(start, limit).map((text) => JSON.parse(text)),
    find: (email) => JSON.parse(byEmail.get(email)),
    put,
    putSynced: put,
    putIndexed,
    transfer: db.transaction((from, to) => {
      put(from, withCredit(get(from), -1))
      put(to, withCredit(get(to), 1))
    }),
    close: () => db.close(),
  }
}
