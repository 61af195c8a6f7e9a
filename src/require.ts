import { createRequire } from 'node:module'

/** Finds packages from this file, also once a bundler has made it CommonJS and emptied `import.meta`. */
export function requireFromHere(): NodeJS.Require {
  try {
    return createRequire(import.meta.url)
  } catch {
    return createRequire(__filename)
  }
}
