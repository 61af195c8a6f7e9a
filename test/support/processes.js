import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'

const built = (path) => fileURLToPath(new URL(`../../dist/${path}`, import.meta.url))
export const TOOL = built('bin/segstore.js')
export const DAEMON = built('bin/segstore-cleanerd.js')

// Under `npx tap`, a hook puts tap's loaders into every child. They would slow it down and catch its signals.
if (process.env.NODE_OPTIONS?.includes('processinfo')) (await import('process-on-spawn')).default.removeAllListeners()
process.env.NODE_OPTIONS = ''
export const plainEnv = { ...process.env }

const running = new Set()
process.on('exit', () => running.forEach((child) => child.kill('SIGKILL')))

/** Starts a program. `output` and `errors` gather what it prints; `ended` resolves to its result. */
export function startProgram(program, args, { input, env, ...options } = {}) {
  const child = spawn(program, args, { env: { ...plainEnv, ...env }, ...options })
  const chunks = []
  running.add(child)
  child.output = child.errors = ''
  child.stdout?.on('data', (chunk) => (chunks.push(chunk), (child.output += chunk)))
  child.stderr?.on('data', (chunk) => (child.errors += chunk))
  child.stdin?.on('error', () => {})
  if (input !== undefined) child.stdin.end(input)
  child.ended = once(child, 'close').then(([status, signal]) => {
    running.delete(child)
    const bytes = Buffer.concat(chunks)
    return { status, signal, bytes, stdout: bytes.toString(), stderr: child.errors }
  })
  return child
}

export const startNode = (args, options) => startProgram(process.execPath, args, options)
export const runNode = (args, options) => startNode(args, { input: '', ...options }).ended
export const runTool = (args, options) => runNode([TOOL, ...args], options)

/** Polls until `condition` gives something truthy, and returns it. The limit only ends a hung test. */
export async function until(condition, what = String(condition)) {
  for (const deadline = Date.now() + 90_000; Date.now() < deadline; await sleep(20)) {
    const result = await condition()
    if (result) return result
  }
  throw new Error(`gave up waiting for ${what}`)
}
