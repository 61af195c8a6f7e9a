import { readFileSync } from 'node:fs'
import t from 'tap'
import { inCheckout } from './support/project.js'

const { packages } = JSON.parse(readFileSync(inCheckout('package-lock.json'), 'utf8'))

// @keyv/test-suite asks for sqlite3 and never loads it, so `overrides` in package.json puts a tiny package in its place.
t.test('a fresh clone, or an install from git, compiles nothing but the optional fs-ext', async (t) => {
  const prebuilt = ['node_modules/esbuild', 'node_modules/fsevents', 'node_modules/koffi']
  const compiled = Object.keys(packages).filter((path) => packages[path].hasInstallScript && !prebuilt.includes(path))
  t.same(compiled, ['node_modules/fs-ext'])
  t.ok(packages['node_modules/fs-ext'].optional && packages['node_modules/koffi'].optional)
})
