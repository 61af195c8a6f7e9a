// Writes the library as it is shipped, from the modules that tsc has compiled. Loading those one by one would take
// several times as long as opening a store. Nothing is minified, so stack traces keep their names.
//
// dist/lib has the ES modules, which Node gives to both `require` and `import`, so that they share one copy.
// dist/commonjs has the same files for loaders that cannot require an ES module, such as Jest's.
import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { basename, dirname, isAbsolute, join, relative, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { build, transform } from 'esbuild'
import { rollup } from 'rollup'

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
  resolveId(path, importer) {
    if (!path.endsWith('.cjs')) return undefined
    copies.set(join(dirname(importer), path), basename(path))
    return { id: resolve(COMPILED, basename(path)), external: true }
  },
}

const dropComments = { name: 'drop-comments', renderChunk: async (code) => (await transform(code)).code }

/** Rollup keeps each `const`, which V8 folds into hot code. esbuild would make it a `var`, and a put a tenth slower. */
async function writeModules() {
  const linked = await rollup({
    input: entryPoints,
    external: (path, importer) => importer && !path.startsWith('.') && !isAbsolute(path),
    plugins: [keepCommonJs, dropComments],
  })
  const { output } = await linked.write({
    dir: MODULES,
    entryFileNames: ({ facadeModuleId }) => relative(COMPILED, facadeModuleId),
    // Or there would be a chunk for each set of entry points that share code.
    manualChunks: { core: [MAIN] },
    hashCharacters: 'hex',
    hoistTransitiveImports: false,
    minifyInternalExports: false,
  })
  return output.map(({ fileName }) => join(MODULES, fileName))
}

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
await build({
  entryPoints: await writeModules(),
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
