// Runs a job in a process of its own. Both sides of that are here.
import { fork } from 'node:child_process'
import { once } from 'node:events'

/**
 * Runs `copies` processes of `script`, and resolves to what each gave to `report`.
 * Those that call `startTogether` go on once all have.
 */
export function runChildren(script, job, { copies = 1, nodeFlags = [] } = {}) {
  const execArgv = ['--expose-gc', ...nodeFlags]
  const start = (_, copy) => fork(script, [JSON.stringify({ ...job, copy })], { execArgv, serialization: 'advanced' })
  const children = Array.from({ length: copies }, start)
  let waiting = 0
  const resultOf = async (child) => {
    let result
    child.on('message', (message) => {
      if (message !== 'ready') result = message
      else if (++waiting % copies === 0) children.forEach((each) => each.send('go'))
    })
    const [status, signal] = await once(child, 'close')
    if (result) return result
    children.forEach((each) => each.kill())
    throw new Error(`a benchmark process ended with ${signal ?? `status ${status}`}: ${JSON.stringify(job)}`)
  }
  return Promise.all(children.map(resultOf))
}

export const ownJob = () => JSON.parse(process.argv[2])

export async function startTogether() {
  process.send('ready')
  await once(process, 'message')
}

export const report = (result) => new Promise((resolve) => process.send(result, resolve))
