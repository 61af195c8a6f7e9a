import type { SpawnOptions } from 'node:child_process'

/** For a process that the store starts. The application's preloads and debugger flags are not meant for it. */
export function helperOptions(): SpawnOptions {
  const env = { ...process.env, NODE_OPTIONS: '', NODE_DEBUG: '', NODE_NO_WARNINGS: '1', ELECTRON_RUN_AS_NODE: '1' }
  return { env, windowsHide: true }
}
