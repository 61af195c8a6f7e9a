// The packed package with the test runners, bundlers and packages that its users have. Needs npm's registry, and git.
import { cpSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { LOCAL_BYTES, locationAt } from '../support/archives.js'
import { mockS3 } from '../support/mock-s3.js'
import { runNode } from '../support/processes.js'
import { inCheckout, pack, projectWith, succeed } from '../support/project.js'
import { scratch } from '../support/scratch.js'

t.setTimeout(10 * 60_000)

const { devDependencies } = JSON.parse(readFileSync(inCheckout('package.json'), 'utf8'))
const TOOLS = [
  ...['@rollup/plugin-commonjs@29', '@rollup/plugin-node-resolve@16', 'rollup@4', 'webpack@5', 'jest@30'],
  ...['cache-manager@7', 'isomorphic-git@1', 'keyv6@npm:keyv@6'],
  ...['@aws-sdk/client-s3', '@types/node', 'esbuild', 'keyv', 'vitest'].map(
    (name) => `${name}@${devDependencies[name]}`,
  ),
]
// The addon that `npm ci` built here saves building another.
const project = await projectWith([(await pack()).tarball, '--ignore-scripts', ...TOOLS])
const ADDON = inCheckout('node_modules/fs-ext')
cpSync(ADDON, project.path('node_modules/fs-ext'), { recursive: true })
const node = (...args) => project.run(process.execPath, ...args)

const NAMES = {
  segstore: '{ open, SegstoreError }',
  'segstore/files': '{ files }',
  'segstore/keyv': '{ KeyvSegstore }',
}
const loading = (line) =>
  Object.entries(NAMES)
    .map(([from, names]) => line(names, from))
    .join('\n')
const REQUIRES = `${loading((names, from) => `const ${names} = require('${from}')`)}
  const defineTests = require('./under-test-runner.cjs')`
const IMPORTS = `${loading((names, from) => `import ${names} from '${from}'`)}
  import defineTests from './under-test-runner.cjs'`
const defining = (clock) => `\ndefineTests({ test, expect, clock: ${clock}, open, SegstoreError, files, KeyvSegstore })`

project.write('jest-default.test.js', REQUIRES + defining('jest'))
project.write('jest-esm.test.mjs', `import { jest } from '@jest/globals'\n${IMPORTS}${defining('jest')}`)
project.write('vitest.test.mjs', `import { expect, test, vi } from 'vitest'\n${IMPORTS}${defining('vi')}`)
project.write('fake-at-once.mjs', "import { vi } from 'vitest'\nvi.useFakeTimers()")
project.write('faked.config.mjs', "export default { test: { setupFiles: ['./fake-at-once.mjs'], pool: 'threads' } }")

const JEST = ['node_modules/jest/bin/jest.js', '--json', '--testTimeout=60000']
const VITEST = ['node_modules/vitest/vitest.mjs', 'run', 'vitest.test', '--reporter=json', '--testTimeout=60000']
for (const [name, args] of Object.entries({
  'Jest with its default configuration': [...JEST, 'jest-default'],
  'Jest with ES modules': ['--experimental-vm-modules', ...JEST, '--transform={}', 'jest-esm'],
  Vitest: VITEST,
  'Vitest in threads, with timers faked before the package loads': [...VITEST, '--config=faked.config.mjs'],
})) {
  t.test(name, async (t) => {
    const env = { ARCHIVE: JSON.stringify({ ...locationAt(await mockS3(t)), localBytes: LOCAL_BYTES }) }
    const report = JSON.parse(await succeed(process.execPath, args, { cwd: project.path(''), env }))
    t.match(report, { numPassedTests: 3, numTotalTests: 3 })
  })
}

t.test('bundles keep a second writer out, away from the installed package', async (t) => {
  const output = scratch()
  t.same(JSON.parse(await node('bundle.mjs', output)), [], 'no bundler warns')
  t.equal(readdirSync(output).length, 6)
  for (const name of readdirSync(output)) {
    const cwd = join(output, name)
    const run = (env) => succeed(process.execPath, [name.endsWith('cjs') ? 'app.cjs' : 'app.mjs'], { cwd, env })
    t.equal(await run(), 'hello SEGSTORE_LOCKED\n', name)
    cpSync(ADDON, join(cwd, 'node_modules/fs-ext'), { recursive: true })
    t.equal(await run({ PATH: cwd }), 'hello SEGSTORE_LOCKED\n', `${name}, with fs-ext and no flock program`)
  }
})

t.test('require and import give one copy, and a second copy does no harm', async (t) => {
  cpSync(project.path('node_modules/segstore'), project.path('node_modules/second'), { recursive: true })
  const program = `
    import { createRequire } from 'node:module'
    import * as first from 'segstore'
    import * as second from 'second'
    import { files } from 'second/files'
    const store = await first.open('copies')
    const refusal = await second.open('copies').catch((error) => error)
    const other = await second.open('copies-2')
    await Promise.all([store.put('a', 'b'), other.put('a', 'c')])
    console.log(createRequire(import.meta.url)('segstore').open === first.open, refusal instanceof first.SegstoreError, refusal.code)
    try { files(store) } catch ({ message }) { console.log(message) }`
  t.match(await project.script('copies.mjs', program), /^true true SEGSTORE_LOCKED\n.*another copy of segstore/)
})

t.test('isomorphic-git and webpack work in the tree of a store', async (t) => {
  t.equal(await node('custom-fs.mjs'), 'the second\nfirst\n')
})

t.test('Keyv 6 and cache-manager', async (t) => {
  t.equal(await node('caches.mjs'), 'the caches agree\n')
})

// The suite is Keyv 5's, and asks for some things that Keyv 6 has dropped. Its own store shows which.
t.test(
  "with Keyv 6, it passes what Keyv 6's own store passes of Keyv's suite, but refuses a shared adapter",
  async (t) => {
    const program = `
    import suite, { keyvIteratorTests } from '${inCheckout('node_modules/@keyv/test-suite/dist/index.js')}'
    import Keyv, { KeyvMemoryAdapter } from 'keyv6'
    import { KeyvSegstore } from 'segstore/keyv'
    import * as vitest from 'vitest'
    const map = new Map()
    const stores = { ours: () => new KeyvSegstore('suite'), theirs: () => new KeyvMemoryAdapter(map) }
    for (const [name, store] of Object.entries(stores)) {
      vitest.describe(name, () => [suite, keyvIteratorTests].forEach((define) => define(vitest, Keyv, store)))
    }`
    project.write('keyv6.test.mjs', program)
    const args = ['node_modules/vitest/vitest.mjs', 'run', 'keyv6.test', '--reporter=json']
    const results = JSON.parse((await runNode(args, { cwd: project.path('') })).stdout).testResults[0].assertionResults
    const passed = (store) =>
      results
        .filter(({ ancestorTitles, status }) => ancestorTitles[0] === store && status === 'passed')
        .map(({ title }) => title)
    // This one puts two Keyv objects on one adapter. Keyv 6 would then send the first's calls to the second's namespace.
    const refused = "iterator() doesn't yield values from other namespaces"
    t.same(
      passed('theirs').filter((title) => !passed('ours').includes(title)),
      [refused],
    )
    const ours = results.find(({ ancestorTitles, title }) => ancestorTitles[0] === 'ours' && title === refused)
    t.match(ours.failureMessages[0], /a KeyvSegstore of its own/)
    t.ok(passed('ours').length >= 40, `${passed('ours').length} of ${results.length / 2}`)
  },
)

t.test('the types fit those of Keyv 6, isomorphic-git and webpack', async (t) => {
  const program = `
    import git from 'isomorphic-git'
    import Keyv from 'keyv6'
    import { open } from 'segstore'
    import { nodeFs } from 'segstore/files'
    import { KeyvSegstore } from 'segstore/keyv'
    import webpack from 'webpack'
    const fs = nodeFs(await open('data'))
    await git.init({ fs, dir: '/' })
    webpack({}).outputFileSystem = fs
    new Keyv({ store: new KeyvSegstore('cache') })
    new Keyv(new KeyvSegstore('cache'))`
  project.write('typed.mts', program)
  const flags = ['--noEmit', '--strict', '--skipLibCheck', '--module', 'nodenext', '--types', 'node']
  await t.resolves(project.run(inCheckout('node_modules/.bin/tsc'), ...flags, 'typed.mts'))
})
