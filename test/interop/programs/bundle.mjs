// Bundles bundled.mjs into a directory with each bundler, as CommonJS and as an ES module, and prints their warnings.
import { join, resolve } from 'node:path'
import { promisify } from 'node:util'
import commonjs from '@rollup/plugin-commonjs'
import { nodeResolve } from '@rollup/plugin-node-resolve'
import { build } from 'esbuild'
import { rollup } from 'rollup'
import webpack from 'webpack'

const entry = resolve('bundled.mjs')
const warnings = []
const onwarn = ({ message, id, ids = [id] }) =>
  ids.some((each) => !each || each.includes('segstore')) && warnings.push(message)
const plugins = [nodeResolve({ exportConditions: ['node'] }), commonjs()]
const rolledUp = await rollup({ input: entry, plugins, onwarn })

for (const [format, name] of Object.entries({ cjs: 'app.cjs', esm: 'app.mjs' })) {
  const place = (bundler) => join(process.argv[2], `${bundler}-${format}`)
  await rolledUp.write({ format, dir: place('rollup'), entryFileNames: name, chunkFileNames: `[name]-${name}` })

  const esbuilt = await build({
    entryPoints: [entry],
    outfile: join(place('esbuild'), name),
    format,
    bundle: true,
    minify: true,
    platform: 'node',
  })
  warnings.push(...esbuilt.warnings.map(({ text }) => text))

  const module = format === 'esm'
  const output = { path: place('webpack'), filename: name, module }
  const stats = await promisify(webpack)({
    entry,
    output,
    target: 'node20',
    mode: 'production',
    experiments: { outputModule: module },
    optimization: { minimize: false },
  })
  warnings.push(...[...stats.compilation.errors, ...stats.compilation.warnings].map(({ message }) => message))
}
console.log(JSON.stringify(warnings))
