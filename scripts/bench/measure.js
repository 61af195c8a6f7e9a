import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { percentile } from '../report.js'

export const MIB = 2 ** 20

export async function elapsedMs(work) {
  const start = performance.now()
  await work()
  return performance.now() - start
}

/** Repeats `step`, which does `operations` operations, for `seconds`, and gives their number a second. */
export async function rate(seconds, operations, step, finish) {
  const start = performance.now()
  let steps = 0
  do {
    await step()
    steps++
  } while (performance.now() - start < seconds * 1000)
  await finish?.()
  return (steps * operations * 1000) / (performance.now() - start)
}

export class Latencies {
  #samplesMs = []

  async time(work) {
    const start = performance.now()
    await work()
    this.#samplesMs.push(performance.now() - start)
  }

  get p99Ms() {
    return percentile(Float64Array.from(this.#samplesMs), 0.99)
  }
}

/** The longest time for which `work` kept a timer from running. */
export async function longestLoopDelayMs(work) {
  let last = performance.now()
  let longest = 0
  const tick = () => {
    const now = performance.now()
    longest = Math.max(longest, now - last)
    last = now
  }
  const timer = setInterval(tick, 1)
  await work().finally(() => clearInterval(timer))
  tick()
  return longest
}

/** Commits `count` puts made by `putAt`, and lets the event loop turn between commits, as a server would. */
export async function commitAll(commit, count, putAt, putsPerCommit = 1000, latencies = new Latencies()) {
  for (let done = 0; done < count;) {
    const puts = []
    while (puts.length < putsPerCommit && done < count) puts.push(putAt(done++))
    await latencies.time(() => commit(puts))
    await nextTurn()
  }
  return latencies
}

/** Bytes that all threads of this process have handed to write calls. Only Linux tells. */
export const bytesWritten = () =>
  existsSync('/proc/self/io') ? Number(/wchar: (\d+)/.exec(readFileSync('/proc/self/io', 'utf8'))[1]) : NaN

/** An open store may remove a file meanwhile. */
export function bytesOnDisk(directory) {
  const statOf = (name) => statSync(join(directory, name), { throwIfNoEntry: false }) ?? []
  const files = readdirSync(directory, { recursive: true }).flatMap(statOf)
  return files.reduce((sum, { size, blocks }) => sum + Math.min(size, blocks * 512), 0)
}

/** A virtual machine may drop idle pages within a minute, and whichever store had waited longest would then lose. */
export function readIntoPageCache(directory) {
  for (const entry of readdirSync(directory, { recursive: true, withFileTypes: true })) {
    if (entry.isFile()) readFileSync(join(entry.parentPath, entry.name))
  }
}

/** Needs --expose-gc. */
export function settledRssBytes() {
  globalThis.gc()
  globalThis.gc() // Dead buffers are freed in the background; a second collection waits for that.
  return process.memoryUsage.rss()
}
