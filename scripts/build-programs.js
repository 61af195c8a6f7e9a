// Writes the tool and the daemon into dist/bin, as one file each. Loading them module by module would be half of a quick
// command's time.
import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'

process.chdir(fileURLToPath(new URL('..', import.meta.url)))

/** A static import would rise to the top of the file, and every command would load every package. `require` stays put. */
const requireWhenNeeded = {
  name: 'require-when-needed',
  setup(bundler) {
    bundler.onResolve({ filter: /^[^.]/ }, ({ path, kind }) =>
      kind === 'import-statement' ? { path, namespace: 'required' } : { path, external: true },
    )
    bundler.onLoad({ filter: /./, namespace: 'required' }, ({ path }) => ({
      contents: `module.exports = require(${JSON.stringify(path)})`,
    }))
  },
}

await build({
  entryPoints: { segstore: './dist/src/cli/main.js', 'segstore-cleanerd': './dist/daemon/main.js' },
  outdir: 'dist/bin',
  bundle: true,
  platform: 'node',
  format: 'esm',
  // The import also tells tools that guess a file's kind from its text that this one is an ES module.
  banner: {
    js: "import { createRequire as requireAt } from 'node:module';\nconst require = requireAt(import.meta.url);",
  },
  plugins: [requireWhenNeeded],
})
