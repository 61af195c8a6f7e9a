// Stores with an archive, for tests against the mock and against a real server.
import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { S3Bucket } from '#src/remote/s3/s3-bucket.js'
import { withStore } from '#src/session/client/reach.js'
import { BUCKET, CREDENTIALS, ISOLATION, useMadeUpCredentials } from './mock-s3.js'
import { plainEnv, runTool } from './processes.js'

useMadeUpCredentials()
for (const name of Object.keys(plainEnv)) if (name.startsWith('AWS_')) delete plainEnv[name]
Object.assign(plainEnv, ISOLATION, CREDENTIALS)

export const KiB = 1024
export const LOCAL_BYTES = 512 * KiB

export function locationAt({ endpoint }, prefix = 'store') {
  assert.match(endpoint, /^http:\/\/127\.0\.0\.1:\d+$/)
  return { url: `s3://${BUCKET}/${prefix}`, endpoint }
}

/** Options for `open`. Nothing happens in the background unless `cleaner` is changed, and orphans go at once. */
export function archivedAt(server, { prefix, localBytes = LOCAL_BYTES, retention = 0, ...more } = {}) {
  const archive = { ...locationAt(server, prefix), localBytes, retention }
  return { segmentSize: 64 * KiB, cleaner: 'external', archive, ...more }
}

export const valueFor = (key, round = 0, length = 4000) =>
  createHash('shake128', { outputLength: length }).update(`${key} ${round}`).digest()

export const keysUpTo = (count) => Array.from({ length: count }, (_, i) => `k${String(i).padStart(5, '0')}`)

/** Puts a value for each key, and notes it in the model, which it returns. */
export async function fill(store, keys, round = 0, model = new Map()) {
  for (const key of keys) {
    model.set(key, valueFor(key, round))
    await store.put(key, model.get(key))
  }
  return model
}

/** The keys at which a store and its model differ. */
export async function mismatches(store, model) {
  const found = new Map(await store.entries().toArray())
  return [...new Set([...model.keys(), ...found.keys()])].filter(
    (key) => !found.get(key)?.equals(model.get(key) ?? Buffer.of()),
  )
}

export const archivedIn = (store) => store.segments().filter(({ state }) => state === 'archived')
export const objectsAt = (server, prefix) => new S3Bucket(locationAt(server, prefix)).list('segments/')

/** As the tool does it: through the owner, if there is one. */
export const runJob = (directory, action, more) =>
  withStore(directory, (store) => store.call('archive', { action, ...more }), { cleaner: 'external' })

export async function archiveJson(...args) {
  const { status, stdout, stderr } = await runTool(['archive', ...args, '--json'])
  assert.equal(status, 0, stderr)
  return JSON.parse(stdout)
}

export function filesOf(directory) {
  return readdirSync(directory, { recursive: true })
    .map((name) => join(directory, name))
    .filter((path) => statSync(path).isFile())
}

export const sizeOf = (directory) => filesOf(directory).reduce((sum, path) => sum + statSync(path).size, 0)
