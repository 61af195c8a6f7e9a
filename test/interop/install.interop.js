// Installs the package as its users do. Needs npm's registry or cache, git, a C++ compiler and util-linux's flock.
import { existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { mockS3 } from '../support/mock-s3.js'
import { inCheckout, pack, projectWith, succeed } from '../support/project.js'
import { scratch } from '../support/scratch.js'

t.setTimeout(30 * 60_000)

const manifest = JSON.parse(readFileSync(inCheckout('package.json'), 'utf8'))
const PEERS = Object.entries(manifest.peerDependencies).map(([name]) => `${name}@${manifest.devDependencies[name]}`)
const ADDON = 'node_modules/fs-ext/build/Release/fs_ext.node'
const NO_COMPILER = { CC: 'false', CXX: 'false' }
const tool = (name, ...args) => succeed(inCheckout(`node_modules/.bin/${name}`), args)

const { tarball, paths } = await pack()

/** Also tries a second owner, which a working lock keeps out. */
const useStore = (directory) => `
  const store = await open('${directory}')
  await store.put('greeting', 'hello')
  const second = await open('${directory}').catch((error) => error.code)
  console.log(String(await store.get('greeting')), second)
  await store.close()`
const STORE_WORKS = 'hello SEGSTORE_LOCKED\n'

const EVERY_SUBPATH = `
  import Keyv from 'keyv'
  import { open } from 'segstore'
  import { connect } from 'segstore/cleaner'
  import { files } from 'segstore/files'
  import { KeyvSegstore } from 'segstore/keyv'
  import { SegstoreLevel } from 'segstore/level'

  const store = await open('subpaths')
  await files(store).writeFile('/a', 'file')
  const text = await files(store).readFile('/a', 'utf8')
  const calls = await connect('subpaths')
  const { segments } = await calls.usage(0)
  await calls.close()
  await store.close()

  const level = new SegstoreLevel('level')
  await level.put('a', 'level')
  const keyv = new Keyv({ store: new KeyvSegstore('keyv') })
  await keyv.set('a', 'keyv')
  console.log(text.trim(), segments.length > 0, await level.get('a'), await keyv.get('a'))
  await level.close()
  await keyv.disconnect()`

async function checkLibraryAndCommands(t, project) {
  t.equal(await project.script('app.mjs', `import { open } from 'segstore'${useStore('data')}`), STORE_WORKS)
  t.match(await project.command('segstore', 'get', 'data', 'greeting'), /^hello\n?$/)
  t.equal(await project.command('segstore', '--version'), `${manifest.version}\n`)
  await t.resolves(project.command('segstore-cleanerd', '-D', '-q', 'data'), 'the daemon runs')
}

async function checkEverything(t, project) {
  await checkLibraryAndCommands(t, project)
  t.equal(await project.script('subpaths.mjs', EVERY_SUBPATH), 'file true level keyv\n', 'every subpath')
  const required = `const { open } = require('segstore')\nasync function main() {${useStore('required')}}\nmain()`
  t.equal(await project.script('app.cjs', required), STORE_WORKS, 'require')
  t.match(await project.command('segstore', '--help'), 'segstore memcached', 'every command loads')
}

// The first takes as long as all the others: npm installs the development tools and builds.
t.jobs = 2

t.test('from a git URL, with no compiler', async (t) => {
  // A repository of the working tree, so that changes not yet committed are tried too.
  const repository = scratch()
  await succeed('git', ['init', '--quiet', repository])
  const git = (...args) => succeed('git', ['--git-dir', join(repository, '.git'), ...args], { cwd: inCheckout('') })
  await git('--work-tree', '.', 'add', '.')
  await git('-c', 'user.name=test', '-c', 'user.email=test@example.com', 'commit', '--quiet', '--message', 'Install')
  await checkEverything(t, await projectWith([`git+${pathToFileURL(repository)}`, ...PEERS], NO_COMPILER))
})

t.test('the tarball holds only what users need', async (t) => {
  const isBundle = (path) => /^dist\/(lib|commonjs)\/([\w-]+-[\da-f]{8}\.js|lazy-packages\.cjs)$/.test(path)
  const sourceOf = (path) => path.replace(/^dist\/(?:lib|commonjs)\/(.*?)(\.d\.ts|\.js)$/, 'src/$1.ts')
  const isBuilt = (path) => isBundle(path) || (sourceOf(path) !== path && existsSync(inCheckout(sourceOf(path))))
  const isForUsers = (path) =>
    /^((dist\/commonjs\/)?package\.json|[A-Z]+\.md|LICENSE|docs\/.*|daemon\/.*\.(8|service))$/.test(path)
  const isProgram = (path) => Object.values(manifest.bin).includes(path)
  t.same(
    paths.filter((path) => !isBuilt(path) && !isProgram(path) && !isForUsers(path)),
    [],
  )
  t.ok(paths.length < 500, `${paths.length} files`)
  await t.resolves(tool('publint', '--strict', tarball), 'publint')
  await t.resolves(tool('attw', '--', tarball), 'attw')
})

t.test("the manual's links lead to files in the tarball", async (t) => {
  const targets = paths
    .filter((path) => path.endsWith('.md'))
    .flatMap((page) =>
      [...readFileSync(inCheckout(page), 'utf8').matchAll(/\]\((?!https?:)([^)#]+)/g)].map(([, to]) =>
        join(page, '..', to),
      ),
    )
  t.ok(targets.includes('docs/api.md'))
  t.same(
    targets.filter((target) => !paths.some((path) => `${path}/`.startsWith(`${target}/`))),
    [],
  )
})

t.test('from the tarball', async (t) => {
  const project = await projectWith([tarball, ...PEERS, `@types/node@${manifest.devDependencies['@types/node']}`])
  t.ok(existsSync(project.path(ADDON)), 'fs-ext was built')
  await checkEverything(t, project)

  t.test('types resolve', async (t) => {
    const misuse = "\n// @ts-expect-error: if this passed, the types would be any\nawait store.put(1, 'one')"
    project.write('typed.mts', EVERY_SUBPATH + misuse)
    project.write(
      'typed.cts',
      "import { nodeFs } from 'segstore/files'\nimport { open } from 'segstore'\nopen('a').then(nodeFs)",
    )
    for (const [module, moduleResolution] of [
      ['nodenext', 'nodenext'],
      ['esnext', 'bundler'],
    ]) {
      const compilerOptions = { module, moduleResolution, target: 'es2022', strict: true, noEmit: true }
      project.write('tsconfig.json', JSON.stringify({ compilerOptions, files: ['typed.mts', 'typed.cts'] }))
      await t.resolves(tool('tsc', '-p', project.path('')), moduleResolution)
    }
  })

  t.test('a script that forgets close() ends by itself and loses nothing', async (t) => {
    for (const cleaner of ['inline', 'daemon']) {
      const forgetful = `
        import { open } from 'segstore'
        const store = await open('${cleaner}', { cleaner: '${cleaner}', syncInterval: 3_600_000 })
        await store.put('awaited', 'yes')
        store.put('unawaited', 'yes')`
      await project.script('forgetful.mjs', forgetful)
      for (const key of ['awaited', 'unawaited']) t.match(await project.command('segstore', 'get', cleaner, key), 'yes')
    }
  })
})

t.test('with no compiler', async (t) => {
  const project = await projectWith([tarball], NO_COMPILER)
  t.notOk(existsSync(project.path(ADDON)))
  await checkLibraryAndCommands(t, project)
})

t.test('without the client for S3, an s3:// URL says what to install', async (t) => {
  const project = await projectWith([tarball, '--ignore-scripts'])
  const restoring = project.command(
    'segstore',
    'archive',
    'restore',
    's3://b',
    'new',
    '--endpoint',
    (await mockS3(t)).endpoint,
  )
  await t.rejects(restoring, { message: /npm install @aws-sdk.client-s3/ })
})

t.test('with install scripts turned off', async (t) => {
  const project = await projectWith([tarball, '--ignore-scripts'])
  t.notOk(existsSync(project.path(ADDON)))
  await checkLibraryAndCommands(t, project)

  const withoutLock = `
    import { open } from 'segstore'
    console.log(await open('data').catch((error) => error.message))
    console.log(String(await (await open('data', { readOnly: true })).get('greeting')))`
  const output = await project.script('unlocked.mjs', withoutLock, { PATH: project.path('nowhere') })
  t.match(
    output,
    /npm install fs-ext.*util-linux.*\nhello\n$/,
    'with no way to lock it says what to do, and only reads',
  )
})
