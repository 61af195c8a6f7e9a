// Processes that share one simulated disk, and reach each other over sockets in memory. A process can be killed between
// any two of its steps. Its code goes on running, but nothing that it does reaches the disk or the others.
import { Duplex } from 'node:stream'
import { Peer } from '#src/control/peer.js'

const killed = () => Object.assign(new Error('the process has been killed'), { code: 'EIO' })

class SimulatedSocket extends Duplex {
  other

  constructor(turnsOnTheWay) {
    super()
    this.turnsOnTheWay = turnsOnTheWay
  }

  ref() {}
  unref() {}
  _read() {}

  _write(chunk, _, done) {
    const arrive = (turns) => {
      if (turns > 0) return setImmediate(arrive, turns - 1)
      if (!this.destroyed && !this.other.destroyed) this.other.push(chunk)
      done()
    }
    arrive(this.turnsOnTheWay())
  }

  _destroy(error, done) {
    setImmediate(() => this.other.destroy())
    done(error)
  }
}

export class SimulatedMachine {
  #listening
  /** Called as any process sends something on a socket. */
  onMessage = () => {}

  constructor(disk, random) {
    this.disk = disk
    this.random = random
  }

  /** Gives the wiring of a new process, and `kill(afterSteps)`. */
  spawn() {
    const [endings, process] = [new Set(), { isDead: false, stepsLeft: Infinity }]
    const die = () => {
      process.isDead = true
      for (const end of endings) end()
      endings.clear()
    }
    const step = () => {
      if (!process.isDead && process.stepsLeft-- <= 0) die()
      if (process.isDead) throw killed()
    }
    const kill = (afterSteps = 0) => (afterSteps === 0 ? die() : (process.stepsLeft = afterSteps))
    const wiring = { disk: this.#diskFor(step, endings), sockets: this.#socketsFor(step, endings) }
    return Object.assign(process, { wiring, kill })
  }

  #diskFor(step, endings) {
    const { disk } = this
    const guarded = (target, names, rest) => {
      const guard = (name) => [name, (...parameters) => (step(), target[name](...parameters))]
      return { ...Object.fromEntries(names.map(guard)), ...rest }
    }
    const FILE_STEPS = ['read', 'write', 'truncate', 'sync', 'syncNow']
    const open = (path, mode) => {
      step()
      const file = disk.open(path, mode)
      return { ...file, ...guarded(file, FILE_STEPS) }
    }
    const tryLock = async (directory) => {
      step()
      let release
      const locking = disk.tryLock(directory)
      const end = () => endings.delete(end) && (release ? release() : locking.then((lock) => lock?.release()))
      endings.add(end)
      release = (await locking)?.release
      if (!release) endings.delete(end)
      return release && { release: end }
    }
    const names = ['openTemporary', 'freeBytes', 'list', 'makeDirectory', 'remove', 'syncDirectory']
    return Object.assign(
      new Proxy({}, { get: (own, name) => own[name] ?? disk[name]?.bind?.(disk) }),
      guarded(disk, names, { open, tryLock }),
    )
  }

  #socketsFor(step, endings) {
    const socketOf = (owners) => {
      const socket = new SimulatedSocket(() => (this.onMessage(), 1 + this.random.below(3)))
      const end = () => socket.destroy()
      owners.add(end)
      return socket.on('close', () => owners.delete(end))
    }
    const dial = async () => {
      step()
      if (!this.#listening) return undefined
      const { owner, peers, ownersEndings } = this.#listening
      const [near, far] = [socketOf(endings), socketOf(ownersEndings)]
      near.other = far
      far.other = near
      peers.add(new Peer(far, owner))
      return near
    }
    const listen = async (_, owner) => {
      step()
      const listening = (this.#listening = { owner, peers: new Set(), ownersEndings: endings })
      const heartbeat = setInterval(() => listening.peers.forEach((peer) => peer.beat()), 1000).unref()
      const stopListening = () => this.#listening === listening && (this.#listening = undefined)
      const close = () => {
        stopListening()
        clearInterval(heartbeat)
        for (const peer of listening.peers) peer.hangUp()
      }
      endings.add(close)
      return { stopListening, close }
    }
    return { dial, listen }
  }
}
