// Writes dist/commonjs from the compiled library, for loaders that cannot require an ES module, such as Jest's.
// Node itself never loads it: `require` and `import` both get the ES modules there, and so share one copy.
import { copyFileSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'

process.chdir(fileURLToPath(new URL('..', import.meta.url)))
const [FROM, TO] = ['dist/src', 'dist/commonjs']
const { exports } = JSON.parse(readFileSync('package.json', 'utf8'))
const common = { platform: 'node', format: 'esm', outbase: FROM, outdir: TO }

const entryPoints = Object.values(exports).flatMap((target) => target.default ?? [])
const trial = await build({ ...common, entryPoints, bundle: true, packages: 'external', metafile: true, write: false })
const library = Object.keys(trial.metafile.inputs)
const isCommonJs = (path) => path.endsWith('.cjs')

rmSync(TO, { recursive: true, force: true })
await build({
  ...common,
  entryPoints: library.filter((path) => !isCommonJs(path)),
  format: 'cjs',
  supported: { 'dynamic-import': false },
  define: { 'import.meta.url': '__filename' },
})
const folders = new Set(library.map((path) => dirname(path)))
for (const name of readdirSync(FROM, { recursive: true })) {
  if (!(name.endsWith('.d.ts') || isCommonJs(name)) || !folders.has(dirname(join(FROM, name)).replaceAll('\\', '/')))
    continue
  copyFileSync(join(FROM, name), join(TO, name))
}
writeFileSync(join(TO, 'package.json'), '{ "type": "commonjs" }\n')
