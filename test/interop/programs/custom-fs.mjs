// isomorphic-git and webpack, working in a store's tree.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { resolve } from 'node:path'
import { promisify } from 'node:util'
import git from 'isomorphic-git'
import { open } from 'segstore'
import { nodeFs } from 'segstore/files'
import webpack from 'webpack'

const store = await open('tree')
const { promises, ...callbacks } = nodeFs(store)
const root = resolve('only-in-the-store')

for (const [name, fs] of Object.entries({ promises: nodeFs(store), callbacks })) {
  const repository = { fs, dir: `${root}/${name}`, author: { name: 'Ada', email: 'ada@example.com' } }
  const commit = async (text) => {
    await promises.writeFile(`${repository.dir}/src/index.js`, `import { text } from './link.js'\nconsole.log(text)`)
    await promises.writeFile(`${repository.dir}/src/text.js`, `export const text = '${text}'`)
    await git.add({ ...repository, filepath: '.' })
    return git.commit({ ...repository, message: text })
  }
  await git.init({ ...repository, defaultBranch: 'main' })
  await promises.mkdir(`${repository.dir}/src`)
  await promises.symlink('text.js', `${repository.dir}/src/link.js`)
  await commit('first')
  await git.branch({ ...repository, ref: 'old' })
  await promises.writeFile(`${repository.dir}/later`, 'x', { mode: 0o755 })
  await commit('the second')
  await git.checkout({ ...repository, ref: 'old' })
  assert.deepEqual(await promises.readdir(repository.dir), ['.git', 'src'])
  assert.equal((await git.log({ ...repository, ref: 'main' })).length, 2)
}

const compiler = webpack({ mode: 'production', context: `${root}/promises`, output: { path: `${root}/out/deep` } })
compiler.inputFileSystem = compiler.outputFileSystem = nodeFs(store)
const stats = await promisify(compiler.run.bind(compiler))()
assert.ok(!stats.hasErrors(), stats.toString())
assert.equal(
  execFileSync(process.execPath, { input: callbacks.readFileSync(`${root}/out/deep/main.js`), encoding: 'utf8' }),
  'first\n',
)
assert.ok(!existsSync(root))
await store.close()

// Git itself must find the repository sound, and the files as they were committed.
execFileSync('node_modules/.bin/segstore', ['fs', 'get', 'tree', `${root}/callbacks`, 'taken-out'])
const realGit = (...args) => execFileSync('git', ['-C', 'taken-out', ...args], { encoding: 'utf8' })
console.log(
  `${realGit('fsck', '--strict')}${realGit('status', '--short')}${realGit('log', '--format=%s', 'main')}`.trim(),
)
