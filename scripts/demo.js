// Loads a directory into a store, makes garbage of most of it, has the daemon clean up, and checks what is left.
// The directory is only read. Usage: node scripts/demo.js [DIRECTORY]
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { accessSync, constants, mkdtempSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { open } from '#src/index.js'
import { counted, formatCount, formatSize } from '#src/terminal/units.js'

const MOST_BYTES = 512 * 2 ** 20
const LARGEST_FILE_BYTES = 256 * 2 ** 20
const FILES_PER_COMMIT = 200

const inProject = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url))
const source = process.argv[2] ?? inProject('node_modules')
const directory = mkdtempSync(join(tmpdir(), 'segstore-demo-'))
process.on('exit', () => rmSync(directory, { recursive: true, force: true }))
process.on('SIGINT', () => process.exit(130))

function isReadable(path) {
  try {
    accessSync(join(source, path), constants.R_OK)
    return true
  } catch {
    return false
  }
}

function* filesIn(folder) {
  for (const entry of readdirSync(join(source, folder), { withFileTypes: true })) {
    const path = join(folder, entry.name)
    if (entry.isDirectory() && isReadable(path)) yield* filesIn(path)
    else if (entry.isFile()) yield path
  }
}

/** As many files as keep the demo short. */
function chooseFiles() {
  const paths = [...filesIn('')]
  let room = MOST_BYTES
  const chosen = paths.filter(isReadable).filter((path) => {
    const { size } = statSync(join(source, path))
    const fits = size <= Math.min(room, LARGEST_FILE_BYTES)
    if (fits) room -= size
    return fits
  })
  if (chosen.length === 0) throw new Error(`${source} holds no files to load.`)
  const leftOut = paths.length - chosen.length
  if (leftOut > 0) console.log(`Left out ${counted(leftOut, 'file')}: unreadable, or too much for a short demo.`)
  return chosen
}

async function commitAll(store, paths, changeOf) {
  for (let at = 0; at < paths.length; at += FILES_PER_COMMIT) {
    await store.batch(paths.slice(at, at + FILES_PER_COMMIT).map(changeOf))
  }
  await store.sync()
}

async function run(name, script, ...args) {
  console.log(`\n$ ${[name, ...args].join(' ')}`)
  const [status] = await once(spawn(process.execPath, [inProject(script), ...args], { stdio: 'inherit' }), 'close')
  if (status !== 0) throw new Error(`${name} failed.`)
}

const showMap = () => run('segstore', 'dist/bin/segstore.js', 'map', directory)
const original = (path) => readFileSync(join(source, path))
const reversed = (path) => original(path).reverse()

async function demo() {
  const paths = chooseFiles()
  // With 'external' this process cleans nothing, so all that follows is the daemon's work.
  const store = await open(directory, { cleaner: 'external' })
  await commitAll(store, paths, (key) => ({ type: 'put', key, value: original(key) }))
  console.log(`Loaded ${formatCount(paths.length)} files, ${formatSize(store.stats().liveBytes)}, from ${source}.`)

  const overwritten = new Set(paths.filter((_, at) => at % 3 !== 0))
  const deleted = new Set(paths.filter((_, at) => at % 4 !== 0))
  await commitAll(store, [...overwritten], (key) => ({ type: 'put', key, value: reversed(key) }))
  await commitAll(store, [...deleted], (key) => ({ type: 'delete', key }))
  console.log(`Overwrote ${formatCount(overwritten.size)} of them, and deleted ${formatCount(deleted.size)}.`)

  const before = store.stats()
  await showMap()
  await run('segstore-cleanerd', 'dist/bin/segstore-cleanerd.js', '-D', '-q', directory)
  await showMap()
  await store.close()

  const reopened = await open(directory, { readOnly: true })
  for (const path of paths) {
    const expected = deleted.has(path) ? undefined : overwritten.has(path) ? reversed(path) : original(path)
    const found = reopened.getSync(path)
    if (expected ? !found?.equals(expected) : found) throw new Error(`${path} is not as it was written.`)
  }
  const { diskBytes, liveBytes, keys } = reopened.stats()
  await reopened.close()
  console.log(
    `\nOn disk: ${formatSize(before.diskBytes)} before, ${formatSize(diskBytes)} after, for ${formatSize(liveBytes)} of live data.`,
  )
  console.log(`All ${formatCount(keys)} remaining files match byte for byte, and the deleted ones are gone.`)
}

await demo().catch((error) => {
  console.error(`demo: ${error.message}`)
  process.exit(1)
})
