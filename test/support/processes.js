import { spawn } from 'node:child_process'
import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { isLong } from './form.js'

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

/** The parent's end of resident-tool.js. */
class ResidentTool {
  #endMark = randomUUID()
  #child
  hasEnded = false

  constructor(identity) {
    this.identity = identity
    const script = fileURLToPath(new URL('resident-tool.js', import.meta.url))
    this.#child = spawn(process.execPath, [script, this.#endMark], {
      env: plainEnv,
      stdio: ['pipe', 'pipe', 'pipe', 'ipc'],
      serialization: 'advanced',
    })
    this.#child.stdin.end()
    running.add(this.#child)
    this.#child.on('exit', () => (this.hasEnded = true))
  }

  async run(command) {
    const child = this.#child
    const handles = [child, child.channel, child.stdout, child.stderr]
    for (const handle of handles) handle.ref()
    child.send(command)
    const [output, errors] = await Promise.all([this.#read(child.stdout), this.#read(child.stderr)])
    if (output.status === undefined && !this.hasEnded) await once(child, 'exit')
    if (!this.hasEnded) for (const handle of handles) handle.unref()
    const { bytes, status = child.exitCode } = output
    return { status, signal: child.signalCode, bytes, stdout: bytes.toString(), stderr: errors.bytes.toString() }
  }

  /** What one command printed. There is no status if the command made the process exit. */
  async #read(stream) {
    const chunks = []
    const lastLine = new RegExp(`${this.#endMark}(\\d+)\n$`)
    let tail = ''
    for await (const chunk of stream.iterator({ destroyOnReturn: false })) {
      chunks.push(chunk)
      tail = tail.slice(-64) + chunk.subarray(-64).toString('latin1')
      const [line, status] = lastLine.exec(tail) ?? []
      if (line) return { bytes: Buffer.concat(chunks).subarray(0, -line.length), status: Number(status) }
    }
    return { bytes: Buffer.concat(chunks) }
  }

  stop() {
    this.#child.kill('SIGKILL')
  }
}

let resident
let lastCommand = Promise.resolve()

function runInResident(command) {
  const identity = JSON.stringify([plainEnv, process.geteuid?.()])
  if (resident?.identity !== identity || resident.hasEnded) {
    resident?.stop()
    resident = new ResidentTool(identity)
  }
  return resident.run(command)
}

/**
 * In the long form each command has a process of its own. In the short form, plain commands take turns in one process,
 * so a command that must run beside another needs `startNode`.
 */
export function runTool(args, { input = '', cwd = process.cwd(), ...options } = {}) {
  const isPlain =
    Object.keys(options).length === 0 && !args.some((word) => /^(help|--help|--version|\/dev\/.*)$/.test(word))
  if (isLong || !isPlain) return runNode([TOOL, ...args], { input, cwd, ...options })
  const command = { args: args.map(String), input, cwd, umask: process.umask() }
  return (lastCommand = lastCommand.then(() => runInResident(command)))
}

/** Polls until `condition` gives something truthy, and returns it. The limit only ends a hung test. */
export async function until(condition, what = String(condition)) {
  for (const deadline = Date.now() + 90_000; Date.now() < deadline; await sleep(20)) {
    const result = await condition()
    if (result) return result
  }
  throw new Error(`gave up waiting for ${what}`)
}
