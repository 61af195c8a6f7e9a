import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { runInNewContext } from 'node:vm'
import fc from 'fast-check'
import t from 'tap'
import { encodingNamed } from '#src/encodings/values.js'
import { seedFor } from '../support/random.js'

const { encode, decode } = encodingNamed('structured')
const again = (value) => decode(Buffer.from(encode(value)))

t.test('any value comes back as it was', async (t) => {
  const text = fc.string({ unit: fc.constantFrom('a', 'é', '\ufeff', '\ud800', '\udc00', '\0', 'x'.repeat(300)) })
  const key = fc.oneof(text, fc.constantFrom('__proto__', 'constructor', 'toJSON', '1'))
  const values = [text, fc.double(), fc.maxSafeInteger(), fc.bigInt(), fc.date({ noInvalidDate: true }), fc.boolean()]
  values.push(fc.constantFrom(null, undefined, -0), fc.uint8Array().map(Buffer.from), fc.bigInt64Array())
  const anything = fc.anything({ key, values, withMap: true, withSet: true, withTypedArray: true, maxDepth: 3 })
  const comesBack = (value) => assert.deepEqual(again([value]), [value])
  fc.assert(fc.property(anything, comesBack), { seed: seedFor(t), numRuns: 2000 })
  const source = '({ a: [new Date(1), new Map([[1, new Set([Float32Array.of(1, 2).subarray(1)])]])] })'
  t.strictSame(again(runInNewContext(source)), { a: [new Date(1), new Map([[1, new Set([Float32Array.of(2)])]])] })
})

t.test('the bytes are those of the format', async (t) => {
  for (const [value, hex] of [
    [{ a: [undefined, -0] }, '81 a161 92 c70000 c70001'],
    [new Date(1000), 'd6ff 00000001'],
    [12n, 'd502 3132'],
    ['\ud800', 'd503 00d8'],
    [new Map([[1, 2]]), 'd604 91920102'],
    [new Set([1]), 'd505 9101'],
    [{ ['__proto__']: 1 }, 'c70d06 9192 a95f5f70726f746f5f5f 01'],
    [Int16Array.of(1), 'c70307 04 0100'],
    [Buffer.of(1), 'c401 01'],
  ]) {
    t.equal(encode(value).toString('hex'), `91${hex.replaceAll(' ', '')}`)
  }
})

t.test('what would be lost is refused, with its path', async (t) => {
  const instances = [new (class Point {})(), new (class Stack extends Array {})(), new (class Bag extends Map {})()]
  const builtIn = [new Error('e'), /a/, new URL('a:b'), Promise.resolve(), new ArrayBuffer(1), Object(1), [].values()]
  for (const bad of [...instances, ...builtIn, () => {}, Symbol(), new Date(NaN), { [Symbol()]: 1 }]) {
    t.throws(() => encode({ a: new Set([0, bad]) }), { code: 'SEGSTORE_INVALID', message: /, at value\.a\[1\]\. / })
  }
  const cycle = {}
  cycle.x = cycle
  for (const bad of [cycle, Object.assign([], { x: 1 }), Object.assign(new Map(), { x: 1 }), Object.create({ x: 1 })]) {
    t.throws(() => encode(bad), /, at value\.x\. /)
  }
  t.throws(() => encode(new Array(1)), /a hole/)
  t.throws(() => encode(undefined), /may not be undefined/)
  const nested = (levels) => (levels === 0 ? 0 : new Set([nested(levels - 1)]))
  t.same(encode(again(nested(200))), encode(nested(200)))
  t.throws(() => encode(nested(201)), /more than 200 levels/)
})

t.test('a forgotten await is named as such, in JSON too', async (t) => {
  for (const name of ['structured', 'json']) {
    t.throws(() => encodingNamed(name).encode({ a: Promise.resolve() }), /a Promise, at value\.a\. Await it first\.$/)
  }
})

t.test('other bytes are not taken for a value', async (t) => {
  for (const hex of ['', '35', '91', '910101', '91d46300', '91d504c1c1']) {
    t.throws(() => decode(Buffer.from(hex, 'hex')), { code: 'SEGSTORE_INVALID', message: /not structured/ })
  }
  t.strictSame(again(new Map([[1, 2]])), new Map([[1, 2]]))
})

t.test('the library is loaded by the first use', async (t) => {
  const program = `
    const isLoaded = () => Object.keys(require.cache).some((path) => path.includes('@msgpack'))
    require('segstore').open(':memory:').then(async (store) => {
      await store.table('plain', { encoding: 'json' }).put('a', 1)
      const before = isLoaded()
      await store.table('typed', { encoding: 'structured' }).put('a', 1)
      console.log(before, isLoaded())
    })`
  const cwd = new URL('../..', import.meta.url)
  t.equal(execFileSync(process.execPath, ['-e', program], { cwd, encoding: 'utf8' }), 'false true\n')
})
