import { closeSync, openSync, readFileSync, statSync, writeSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { open } from '#src/index.js'
import { Mapping, prepareMapping } from '#src/io/mapping.js'
import { apply, put, remove, SEGMENT, valueOf } from '../support/filling.js'
import { runNode } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

let skip = false
try {
  prepareMapping()
} catch (error) {
  skip = error.message
}

const COUNT = 1000
const holds = (store, isKept = () => true) =>
  Array.from({ length: COUNT }).every((_, n) =>
    isKept(n) ? store.getSync(`k${n}`).equals(valueOf(n)) : !store.getSync(`k${n}`),
  )

t.test(
  'a mapped store reads the same as its file grows and shrinks, and so does a reader beside it',
  { skip },
  async (t) => {
    const directory = scratch()
    const store = await open(directory, { mmap: true, segmentSize: SEGMENT })
    for (let round = 0; round < 2; round++) {
      await apply(store, COUNT, put)
      const reader = await open(directory, { mmap: true, readOnly: true, cacheBytes: 0 })
      t.ok(holds(store) && holds(reader))
      const kept = store.getSync('k999')
      await apply(store, COUNT, (n) => (n % 50 ? remove(n) : []))
      t.ok((await store.clean()).freedBytes > 0)
      t.ok(holds(store, (n) => n % 50 === 0))
      t.equal(reader.getSync('k999'), undefined, 'the reader catches up, past the end of the file')
      t.same(kept, valueOf(999), 'a value is a copy')
      await reader.close()
    }
    if (process.platform === 'linux') t.match(readFileSync('/proc/self/maps', 'utf8'), join(directory, 'shard-000'))
    await store.close()
    if (process.platform === 'linux') t.notMatch(readFileSync('/proc/self/maps', 'utf8'), directory)
  },
)

t.test('shards elsewhere are mapped too, and read the same while a split shrinks them', { skip }, async (t) => {
  const [directory, first, second] = [scratch(), scratch(), scratch()]
  const store = await open(directory, { mmap: true, segmentSize: SEGMENT, paths: [first] })
  t.teardown(() => store.close())
  await apply(store, COUNT, put)
  const sizeBytes = () => statSync(join(first, 'shard-000')).size
  const bytesBefore = sizeBytes()
  let isWhole = holds(store)
  await store.split({ path: second })
  await store.clean({ onProgress: () => (isWhole &&= holds(store)) })
  t.ok(isWhole && holds(store))
  t.ok(sizeBytes() < 0.8 * bytesBefore)
  if (process.platform !== 'linux') return
  for (const path of [first, second]) t.match(readFileSync('/proc/self/maps', 'utf8'), join(path, 'shard-00'))
})

t.test('maps do not count as memory, which would force full garbage collections', { skip }, async (t) => {
  const store = await open(scratch(), { mmap: true, segmentSize: SEGMENT, shards: 8 })
  t.teardown(() => store.close())
  await apply(store, COUNT, put)
  const bytesBefore = process.memoryUsage().external
  t.ok(holds(store))
  t.ok(process.memoryUsage().external - bytesBefore < 2 ** 26)
})

t.test('a read that does not fit its buffer copies nothing', { skip }, async (t) => {
  const descriptor = openSync(import.meta.filename, 'r')
  const mapping = new Mapping(descriptor, () => statSync(import.meta.filename).size)
  t.teardown(() => (mapping.close(), closeSync(descriptor)))
  const memory = Buffer.alloc(12, '.')
  const into = memory.subarray(0, 8)
  t.same([mapping.read(into, 2, 7, 0), mapping.read(into, -1, 1, 0), mapping.read(into, 2, 6, 0)], [false, false, true])
  t.equal(String(memory), '..import....')
})

t.test('a mapped value is verified', { skip }, async (t) => {
  const directory = scratch()
  const store = await open(directory, { mmap: true })
  t.teardown(() => store.close())
  await store.put('key', 'a sound value')
  t.equal(String(store.getSync('key')), 'a sound value')
  const path = join(directory, 'shard-000')
  const file = openSync(path, 'r+')
  writeSync(file, 'r', readFileSync(path).indexOf('sound'))
  closeSync(file)
  t.throws(() => store.getSync('key'), { code: 'SEGSTORE_CORRUPT' })
})

t.test('without its library, mmap is refused by name', async (t) => {
  const program = `
    import Module from 'node:module'
    import { open } from 'segstore'
    const resolve = Module._resolveFilename
    Module._resolveFilename = (name, ...rest) => resolve(name === 'koffi' ? 'no-such-package' : name, ...rest)
    await open(process.argv[1], { mmap: true }).catch((error) => console.log(error.code, error.message))`
  const { stdout } = await runNode(['--input-type=module', '-e', program, scratch()])
  t.match(stdout, /^SEGSTORE_INVALID mmap needs the optional package koffi/)
})
