import type createDebug from 'debug'
import { requireFromHere } from './require.js'

type Trace = (format: string, ...values: unknown[]) => void

/**
 * Traces under `segstore:AREA`. The debug package is loaded only once DEBUG is set: it is CommonJS, and a static import
 * of it would fail in an application that is bundled as an ES module.
 */
export function tracer(area: string): Trace {
  let trace: Trace | undefined
  return (format, ...values) => {
    if (process.env.DEBUG) (trace ??= load(`segstore:${area}`))(format, ...values)
  }
}

function load(namespace: string): Trace {
  try {
    return (requireFromHere('debug') as typeof createDebug)(namespace)
  } catch {
    // A bundle with no debug package beside it runs without traces.
    return () => {}
  }
}
