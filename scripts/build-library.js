// Writes the library as it is shipped, from the modules that tsc has compiled. Loading those one by one would take
// several times as long as opening a store. Nothing is minified, so stack traces keep their names.
//
// dist/lib has the ES modules, which Node gives to both `require` and `import`, so that they share one copy.
// dist/commonjs has the same files for loaders that cannot require an ES module, such as Jest's.
import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { basename, dirname, join, relative, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'

process.chdir(fileURLToPath(new URL('..', import.meta.url)))
const [COMPILED, MODULES, COMMONJS] = ['dist/src', 'dist/lib', 'dist/commonjs']
const MAIN = resolve(COMPILED, 'index.js')
const { exports } = JSON.parse(readFileSync('package.json', 'utf8'))
const entryPoints = Object.values(exports)
  .flatMap((target) => target.default ?? [])
  .map((path) => join(COMPILED, relative(MODULES, path)))

/** Paths in dist/src that are copied as they are, with their paths in the output. */
const copies = new Map()

/** A CommonJS file loads a package on first use. Inside an ES module, an application's bundler could not follow that. */
const keepCommonJs = {
  name: 'keep-commonjs',
  setup(bundler) {
    bundler.onResolve({ filter: /\.cjs$/ }, ({ path, resolveDir }) => {
      copies.set(join(resolveDir, path), basename(path))
      return { path: `./${basename(path)}`, external: true }
    })
  },
}

/** esbuild makes a chunk for each set of entry points that share code. If all import the main one, its code is one chunk. */
const importMainFrom = (paths) => ({
  name: 'import-main',
  setup(bundler) {
    bundler.onLoad({ filter: /\.js$/ }, ({ path }) =>
      paths.includes(path) ? { contents: `import ${JSON.stringify(MAIN)}\n${readFileSync(path, 'utf8')}` } : undefined,
    )
  },
})

const bundle = (options, ...plugins) =>
  build({
    entryPoints,
    outbase: COMPILED,
    outdir: MODULES,
    bundle: true,
    splitting: true,
    platform: 'node',
    format: 'esm',
    packages: 'external',
    metafile: true,
    plugins: [keepCommonJs, ...plugins],
    ...options,
  })

/** The declarations of the entry points, and all that they import. */
function declarations() {
  const paths = new Set(entryPoints.map((path) => path.replace(/\.js$/, '.d.ts')))
  for (const path of paths) {
    for (const [, name] of readFileSync(path, 'utf8').matchAll(/(?:from |import\()['"](\.[^'"]*)\.js['"]/g)) {
      paths.add(join(dirname(path), `${name}.d.ts`))
    }
  }
  return paths
}

for (const directory of [MODULES, COMMONJS]) rmSync(directory, { recursive: true, force: true })
const trial = await bundle({ write: false })
const loadedApart = Object.values(trial.metafile.outputs)
  .flatMap(({ entryPoint }) => (entryPoint ? resolve(entryPoint) : []))
  .filter((path) => path !== MAIN)
const { metafile } = await bundle({}, importMainFrom(loadedApart))
await build({
  entryPoints: Object.keys(metafile.outputs),
  outbase: MODULES,
  outdir: COMMONJS,
  platform: 'node',
  format: 'cjs',
  supported: { 'dynamic-import': false },
  define: { 'import.meta.url': '__filename' },
})
writeFileSync(join(COMMONJS, 'package.json'), '{ "type": "commonjs" }\n')
for (const path of declarations()) copies.set(path, relative(COMPILED, path))
for (const [from, to] of copies) for (const directory of [MODULES, COMMONJS]) cpSync(from, join(directory, to))
