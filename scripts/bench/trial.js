// One run of one store at one size: which phases share a process, and in what order.
import { mkdtempSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { runChildren } from './child.js'
import { KEY_BYTES } from './data.js'
import { bytesOnDisk, MIB } from './measure.js'

const WORKER = new URL('worker.js', import.meta.url)

// Scans come last: a store may sort its newest keys only from the first scan on, at a cost to later writes.
const AFTER_FILL = ['overwrite', 'get', 'hot', 'get-many', 'put', 'ycsb-a', 'ycsb-b', 'ycsb-c', 'ycsb-f', 'scan']
const SYNCED = ['synced', 'synced-64']
const WITH_OWN_STORE = ['steady', 'capped', 'sequential']
/** Every store has a fixed overhead, which must not decide whether a small one fits. */
const LEAST_SPACE_BYTES = 32 * MIB

/** Resolves to the figures of the `wanted` phases, by row name. */
export async function runTrial({ storeName, size, wanted, root, seconds, steadyShare, space, nodeFlags }) {
  const scratch = mkdtempSync(join(root, 'trial-'))
  const only = (phases) => phases.filter((phase) => wanted.has(phase))
  let seed = 0
  const run = (place, job, copies) => {
    const common = { storeName, size, seconds, seed: (seed += 10), directory: join(scratch, place) }
    return runChildren(WORKER, { ...common, ...job }, { copies, nodeFlags })
  }
  const figures = {}

  if ([...wanted].some((phase) => !WITH_OWN_STORE.includes(phase))) {
    Object.assign(figures, ...(await run('main', { phases: ['fill', ...only(AFTER_FILL)] })))
    figures.disk = bytesOnDisk(join(scratch, 'main')) / MIB
  }
  // Some peers choose their durability when they open, so synced puts get the process that times opening.
  if (only(['open', ...SYNCED]).length > 0) {
    Object.assign(figures, ...(await run('main', { phases: only(SYNCED), synced: true })))
  }
  // The peers have no such option, and read as they always do. Only the second pass counts, so that every store is
  // as warm as in the rows without it.
  if (wanted.has('mapped')) {
    const [{ get, scan }] = await run('main', { phases: ['get', 'scan', 'get', 'scan'], mmap: true })
    Object.assign(figures, { 'mapped-get': get, 'mapped-scan': scan })
  }
  for (const copies of [1, 2]) {
    // LevelDB lets only one process in, so it has no readers beside a writer.
    if (!wanted.has(`readers-${copies}`) || storeName === 'classic-level') continue
    const readers = await run('main', { phases: ['readers'], readOnly: true }, copies)
    figures[`readers-${copies}`] = readers.reduce((sum, reader) => sum + reader.readers, 0)
  }
  if (wanted.has('split') && storeName === 'segstore') {
    const [split] = await run('main', { phases: ['split'] })
    for (const name of Object.keys(split)) figures[name] ??= split[name]
  }
  rmSync(join(scratch, 'main'), { recursive: true, force: true })

  const steadySize = { ...size, count: Math.ceil(size.count * steadyShare) }
  const steadyBytes = steadySize.count * (KEY_BYTES + size.valueBytes)
  if (wanted.has('steady')) {
    const [steady] = await run('steady', { phases: ['fill', 'steady'], size: steadySize })
    steady['steady-disk'] = bytesOnDisk(join(scratch, 'steady')) / steadyBytes
    for (const name of Object.keys(steady)) figures[name] ??= steady[name]
  }
  if (wanted.has('capped')) {
    const maxBytes = Math.max(LEAST_SPACE_BYTES, Math.ceil(space * steadyBytes))
    const [capped] = await run('capped', { phases: ['fill', 'capped'], size: steadySize, maxBytes })
    for (const name of Object.keys(capped)) figures[name] ??= capped[name]
  }
  if (wanted.has('sequential')) Object.assign(figures, ...(await run('sequential', { phases: ['sequential'] })))
  rmSync(scratch, { recursive: true })
  return figures
}
