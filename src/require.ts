// Loading at run time, out of a bundler's sight: it would try to pack a native addon, or fail on a missing package.

/** The path of a package's file, as seen from this package or from the bundle that holds it. */
export function resolveFromHere(name: string): string {
  const { createRequire } = process.getBuiltinModule('node:module')
  try {
    return createRequire(import.meta.url).resolve(name)
  } catch {
    // A bundler has emptied `import.meta`, or fixed it at the place of the build.
    const bundle = typeof __filename === 'string' ? __filename : process.argv[1]
    return createRequire(bundle ?? process.execPath).resolve(name)
  }
}

export function requireFromHere(name: string): unknown {
  const path = resolveFromHere(name)
  return process.getBuiltinModule('node:module').createRequire(path)(path)
}
