// A replica in memory, behind requests that a test can fail, delay and repeat.
import { cpSync } from 'node:fs'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { Store } from '#src/api/store.js'
import { SegstoreError } from '#src/errors.js'
import { open } from '#src/index.js'
import { logName, Replica } from '#src/replica/replica.js'
import { survey } from '#src/replica/survey.js'
import { restore } from '#src/session/from-replica.js'
import { openSession } from '#src/session/open-session.js'
import { scratch } from './scratch.js'

export const URL = 's3://shelf/replica'
export const KiB = 1024
/** An interval that never ends within a test, so that only `sync` and `close` send. */
export const NEVER = 3_600_000

export const outage = () => new SegstoreError('SEGSTORE_IO', 'The service is down.')
export const contentsOf = async (table) =>
  Object.fromEntries((await table.entries().toArray()).map(([key, value]) => [key, String(value)]))

export class Site {
  objects = new Map()
  requests = []
  ignoresConditions = false
  /** Makes each request, and may throw, wait, or call `perform` any number of times. */
  around = (request, perform) => perform()

  connect = async (location, signal) => {
    const { objects } = this
    const call = async (verb, name, perform) => {
      await nextTurn()
      signal?.throwIfAborted()
      this.requests.push(`${verb} ${name}`)
      return this.around({ verb, name }, perform)
    }
    const create = (name, body) => {
      if (this.ignoresConditions || !objects.has(name)) objects.set(name, body)
      return objects.get(name).equals(body)
    }
    return {
      url: location.url,
      get: (name, range) => call('get', name, () => objects.get(name)?.subarray(range?.start, range?.end)),
      put: (name, body) => call('put', name, () => void objects.set(name, Buffer.from(body))),
      create: (name, body) => call('create', name, () => create(name, body)),
      list: (start, after = '') => call('list', start, () => this.names(start).filter((name) => name > after)),
      delete: (name) => call('delete', name, () => void objects.delete(name)),
    }
  }

  names = (start) => [...this.objects.keys()].filter((name) => name.startsWith(start)).sort()
  replica = async () => new Replica(await this.connect({ url: URL }))
  survey = async (options) => survey(await this.replica(), options)
  holds = (text) => [...this.objects.values()].some((bytes) => bytes.includes(text))

  goDown() {
    this.around = () => Promise.reject(outage())
  }

  comeUp() {
    this.around = (request, perform) => perform()
  }

  damage(name) {
    const bytes = Buffer.from(this.objects.get(typeof name === 'number' ? (name = logName(name)) : name))
    bytes[bytes.length - 1] ^= 1
    this.objects.set(name, bytes)
  }

  async open(directory, options = {}, wiring = {}) {
    const session = await openSession(
      directory,
      { segmentSize: 64 * KiB, ...options },
      { connect: this.connect, ...wiring },
    )
    return Object.assign(new Store(session), { directory })
  }

  writer(directory = scratch(), replicate = {}, options = {}, wiring = {}) {
    return this.open(directory, { ...options, replicate: { url: URL, interval: NEVER, ...replicate } }, wiring)
  }

  follower(directory = scratch(), follow = {}) {
    return this.open(directory, { follow: { url: URL, interval: NEVER, ...follow } })
  }

  async restore(options, directory = scratch()) {
    await restore(URL, directory, options, { connect: this.connect })
    return directory
  }

  async restored(options) {
    const store = await open(await this.restore(options), { readOnly: true })
    return contentsOf(store).finally(() => store.close())
  }
}

export async function putRemotely(store, key, value = key) {
  await store.put(key, value)
  await store.sync({ remote: true })
}

/** What a crash at this moment would leave, or a copy of a closed store. */
export function copyOf(directory, to = scratch()) {
  cpSync(directory, to, { recursive: true, filter: (path) => !path.endsWith('.sock') })
  return to
}

/** Collects the process's warnings, which would otherwise be printed. */
export function warningsOf(t) {
  const warnings = []
  t.capture(process, 'emitWarning', (message) => void warnings.push(String(message)))
  return warnings
}
