// Runs node-tap files one after another, each as a subtest: node test/support/in-one-process.js FILE...
// Loading node-tap and the store, and compiling the store's hot paths, take longer than most files' own work.
import { register } from 'node:module'
import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import '#src/index.js'
// It isolates the environment as it loads, which it does only once, so that must come before `saveProcess`.
import './archives.js'

// node-tap would put the arguments into the name of each `t.testdir()`.
const files = process.argv.splice(2)
register('./one-process-hooks.js', import.meta.url)
const { default: t } = await import('tap')

/** Returns a function that undoes what a test file may change in its process. */
function saveProcess() {
  const [env, cwd, umask, { emitWarning }] = [{ ...process.env }, process.cwd(), process.umask(), process]
  const warningListeners = process.listeners('warning')
  return () => {
    for (const name in process.env) if (!(name in env)) delete process.env[name]
    Object.assign(process.env, env)
    process.chdir(cwd)
    process.umask(umask)
    process.emitWarning = emitWarning
    process.removeAllListeners('warning')
    for (const listener of warningListeners) process.on('warning', listener)
  }
}

// The files have time limits of their own.
t.setTimeout(0)
for (const file of files) {
  const restoreProcess = saveProcess()
  process.argv[1] = resolve(file)
  await t.test(file, { timeout: Number(process.env.TAP_TIMEOUT ?? 900) * 1000 }, async (t) => {
    globalThis.subtestOfFile = t
    await import(pathToFileURL(file))
  })
  restoreProcess()
}
