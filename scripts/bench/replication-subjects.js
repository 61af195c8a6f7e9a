// The two stores that are replicated. A replica is `{ url, endpoint, speed }`, and `speed` divides every interval.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { open } from '../../dist/lib/index.js'
import { inProject, timeProgram } from './replication-rig.js'

export const [INTERVAL_MS, VALUE_BYTES] = [1000, 100]
/** Litestream's defaults. */
const LEVEL_SECONDS = [30, 300, 3600]

const commitTo = (store) => (puts) => store.batch(puts.map(({ key, value }) => ({ type: 'put', key, value })))

export const segstore = {
  async open(directory, { url, endpoint, speed = 1 } = {}) {
    const store = await open(directory, { replicate: url ? { url, endpoint, interval: INTERVAL_MS / speed } : null })
    return { commit: commitTo(store), settle: () => store.sync({ remote: !!url }), close: () => store.close() }
  },
  follow: (directory, { url, endpoint }) => open(directory, { follow: { url, endpoint, interval: INTERVAL_MS } }),

  /** The log has an object for each second, and `settle` sends one. */
  secondsPerFile: 1,
  openByHand: (directory, replica) => segstore.open(directory, { ...replica, speed: 1 / 3600 }),
  restore: (directory, { url, endpoint }, to) =>
    timeProgram(process.execPath, [inProject('dist/bin/segstore.js'), 'restore', url, to, '--endpoint', endpoint]),
}

function configOf(directory, { url, endpoint, speed = 1 }) {
  const scaled = (ms) => `${ms / speed}ms`
  const replica = { url, endpoint, region: 'us-east-1', 'force-path-style': true, 'sync-interval': scaled(INTERVAL_MS) }
  const dbs = [{ path: join(directory, 'db'), 'monitor-interval': scaled(INTERVAL_MS), replica }]
  const levels = LEVEL_SECONDS.map((seconds) => ({ interval: scaled(1000 * seconds) }))
  writeFileSync(`${directory}.yml`, JSON.stringify({ dbs, levels }))
  return ['-config', `${directory}.yml`]
}

async function openSqlite(directory) {
  const { openStore } = await import('./stores/better-sqlite3.js')
  return openStore(directory, { readOnly: false, valueBytes: VALUE_BYTES })
}

export const litestream = {
  async open(directory, replica) {
    const db = await openSqlite(directory)
    const child = replica && spawn('litestream', ['replicate', ...configOf(directory, replica)], { stdio: 'ignore' })
    if (child) process.on('exit', () => child.kill())
    return {
      commit: db.commit.immediate,
      settle: () => child && sleep(3 * INTERVAL_MS),
      close: async () => (child && (child.kill(), await once(child, 'exit')), db.close()),
    }
  },

  /** Within an hour, it merges what it has sent into a file for each five minutes. */
  secondsPerFile: LEVEL_SECONDS[1],
  async openByHand(directory, replica) {
    const db = await openSqlite(directory)
    // After a checkpoint that it did not make, Litestream would send the whole database.
    db.pragma('wal_autocheckpoint = 0')
    const settle = () => timeProgram('litestream', ['replicate', '-once', ...configOf(directory, replica)])
    return { commit: db.commit.immediate, settle, close: db.close }
  },
  restore: (directory, replica, to) =>
    timeProgram('litestream', ['restore', ...configOf(directory, replica), '-o', to, join(directory, 'db')]),
}
