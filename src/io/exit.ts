import { messageOf } from '../errors.js'

const tasks = new Set<() => void>()

function runAll(): void {
  for (const task of [...tasks]) {
    try {
      task()
    } catch (error) {
      // A warning would wait for a turn of the event loop, and there is none left.
      process.stderr.write(`segstore: ${messageOf(error)}\n`)
    }
  }
}

/** Runs a synchronous task when the process or thread ends, unless a signal ends it. Returns what cancels that. */
export function atExit(task: () => void): () => void {
  if (tasks.size === 0) process.on('exit', runAll)
  tasks.add(task)
  return () => {
    if (tasks.delete(task) && tasks.size === 0) process.off('exit', runAll)
  }
}
