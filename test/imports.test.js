// Imports point one way. Those of types, and those made at run time, count too.
import { readdirSync, readFileSync } from 'node:fs'
import { dirname, join, relative } from 'node:path'
import { fileURLToPath } from 'node:url'
import t from 'tap'

const root = fileURLToPath(new URL('..', import.meta.url))
const LOCAL_IMPORT = /\b(?:from |import |import\()'(\.[^']*)\.js'/g

function importsOf(path) {
  const names = [...readFileSync(path, 'utf8').matchAll(LOCAL_IMPORT)].map(([, name]) => name)
  return names.map((name) => join(dirname(path), `${name}.ts`))
}

/** One for each import that leads back to a file which is being followed. */
function cyclesIn(graph) {
  const [cycles, done] = [[], new Set()]
  const follow = (file, trail) => {
    if (trail.includes(file)) cycles.push([...trail.slice(trail.indexOf(file)), file])
    else if (!done.has(file)) for (const next of new Set(graph.get(file))) follow(next, [...trail, file])
    if (!trail.includes(file)) done.add(file)
  }
  for (const file of graph.keys()) follow(file, [])
  return cycles
}

t.test('no cycle exists between the files of src and daemon', async (t) => {
  const files = ['src', 'daemon']
    .flatMap((folder) => readdirSync(join(root, folder), { recursive: true }).map((name) => join(root, folder, name)))
    .filter((path) => path.endsWith('.ts'))
  const graph = new Map(files.map((path) => [path, importsOf(path)]))
  const imported = [...graph.values()].flat()
  t.ok(imported.length > 1000 && imported.every((path) => graph.has(path)), 'the imports were found')
  t.same(
    cyclesIn(graph).map((cycle) => cycle.map((path) => relative(root, path)).join(' → ')),
    [],
  )
})

t.test('a cycle would be found', async (t) => {
  const graph = new Map(Object.entries({ a: ['b', 'd'], b: ['c', 'd'], c: ['a'], d: [] }))
  t.same(cyclesIn(graph), [['a', 'b', 'c', 'a']])
})
