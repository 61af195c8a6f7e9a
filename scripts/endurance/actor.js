import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync, readFileSync } from 'node:fs'

/** A Node program that is started again whenever it is killed. If it ends by itself, `failure` says how. */
export class Actor {
  kills = 0
  /** Lines printed, over all of its lives. */
  lines = 0
  failure
  #child
  #ended

  constructor(name, args) {
    Object.assign(this, { name, args })
    this.#start()
  }

  async killAndRestart() {
    await this.stop('SIGKILL')
    this.kills++
    this.#start()
  }

  /** Without a signal, closes its input. */
  async stop(signal) {
    this.#child.isEnding = true
    if (signal) this.#child.kill(signal)
    else this.#child.stdin.end()
    await this.#ended
  }

  /** Undefined once the process has gone. */
  sample() {
    try {
      const [, residentKiB] = /VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${this.#child.pid}/status`, 'utf8'))
      return { residentMiB: residentKiB / 1024, descriptors: readdirSync(`/proc/${this.#child.pid}/fd`).length }
    } catch {
      return undefined
    }
  }

  #start() {
    const child = (this.#child = spawn(process.execPath, this.args))
    let errors = ''
    child.stdout.on('data', (chunk) => (this.lines += `${chunk}`.split('\n').length - 1))
    child.stderr.on('data', (chunk) => (errors = `${errors}${chunk}`.slice(-4000)))
    child.stdin.on('error', () => {})
    this.#ended = once(child, 'close').then(([status, signal]) => {
      const wasAskedTo = child.isEnding && (status === 0 || (child.killed && signal))
      if (!wasAskedTo) this.failure ??= `The ${this.name} ended with ${signal ?? `status ${status}`}:\n${errors}`
    })
  }
}
