import { createHash } from 'node:crypto'
import { checkTree } from '#src/files/check.js'
import { files } from '#src/files/index.js'
import { BLOCKS } from '#src/files/layout.js'
import { runSteps } from '#src/io/turns.js'
import { sessionOf } from '#src/api/store.js'
import { open } from '#src/index.js'
import { scratch } from './scratch.js'

export const KiB = 1024
export const MiB = 1024 * KiB

/** Bytes that depend on `label` alone, and do not repeat. */
export const noise = (label, length) => createHash('shake128', { outputLength: length }).update(`${label}`).digest()

/** A store with its files, closed when the test ends. */
export async function openFiles(t, options, directory = scratch()) {
  const store = await open(directory, options)
  t.teardown(() => store.close())
  const session = sessionOf(store)
  const { engine } = session
  return {
    directory,
    store,
    session,
    engine,
    fs: files(store),
    blockCount: () => engine.scan(BLOCKS, {}, 1e9).length,
    problems: (reader = engine) => runSteps(checkTree(reader)),
  }
}

/** All that lies below `root`, by path, through node:fs/promises or our own. */
export async function treeOf(fs, root, { times = false } = {}) {
  const tree = new Map()
  const visit = async (below) => {
    const path = Buffer.concat([Buffer.from(root), Buffer.from(below || '/', 'latin1')])
    const stats = await fs.lstat(path)
    const facts = { mode: stats.mode, ...(times && { mtimeMs: Math.round(stats.mtimeMs) }) }
    if (stats.isFile())
      facts.hash = createHash('sha1')
        .update(await fs.readFile(path))
        .digest('hex')
    if (stats.isSymbolicLink()) facts.target = await fs.readlink(path, 'latin1')
    tree.set(below, facts)
    if (stats.isDirectory()) for (const name of await fs.readdir(path, 'latin1')) await visit(`${below}/${name}`)
  }
  await visit('')
  return tree
}
