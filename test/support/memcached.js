import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { startNode, TOOL, until } from './processes.js'

/** A port on loopback that was free a moment ago. */
export async function freePort() {
  const probe = createServer().listen(0, '127.0.0.1')
  await once(probe, 'listening')
  const { port } = probe.address()
  await once(probe.close(), 'close')
  return port
}

export function untilListening(port, server) {
  return until(() => {
    if (server.exitCode !== null) throw new Error(`the server ended: ${server.errors}`)
    return Client.connect(port).then(
      (client) => client.socket.destroy(),
      () => false,
    )
  })
}

/** Starts `segstore memcached`. The process gets the `port` that it listens on, if any. */
export async function startServer(directory, ...flags) {
  const server = startNode([TOOL, 'memcached', directory, '--json', ...flags])
  await until(() => server.output.includes('\n') || server.exitCode !== null)
  if (server.exitCode !== null) throw new Error(`the server ended: ${server.errors}`)
  server.port = Number(JSON.parse(server.output).address.split(':')[1])
  return server
}

export const storage = (command, key, data, { flags = 0, exptime = 0, tail = '' } = {}) =>
  `${command} ${key} ${flags} ${exptime} ${data.length}${tail && ` ${tail}`}\r\n${data}\r\n`

/** Speaks the text protocol in latin1 strings, in which a character is a byte. */
export class Client {
  #received = ''
  #onChange = () => {}

  /** `place` is a port on loopback, or the path of a socket. */
  static async connect(place) {
    const socket = connect(Number(place) ? { port: Number(place), host: '127.0.0.1', noDelay: true } : { path: place })
    await once(socket, 'connect')
    return new Client(socket)
  }

  constructor(socket) {
    this.socket = socket.setEncoding('latin1').on('error', () => {})
    socket.on('data', (text) => ((this.#received += text), this.#onChange()))
    socket.on('close', () => this.#onChange())
  }

  send(text) {
    this.socket.write(text, 'latin1')
    return this
  }

  /** Takes the first `lengthOf(received)` characters, once that is not negative; or all, if the server has closed. */
  async #take(lengthOf) {
    while (lengthOf(this.#received) < 0 && !this.socket.closed) await new Promise((wake) => (this.#onChange = wake))
    const length = lengthOf(this.#received)
    const taken = length < 0 ? this.#received : this.#received.slice(0, length)
    this.#received = this.#received.slice(taken.length)
    return taken
  }

  read(length) {
    return this.#take((received) => (received.length >= length ? length : -1))
  }

  async line() {
    return (await this.#take((received) => (received.indexOf('\r\n') + 1 || -2) + 1)).replace(/\r\n$/, '')
  }

  /** All that arrives until the server closes the connection. */
  rest() {
    return this.#take(() => -1)
  }

  ask(command) {
    return this.send(`${command}\r\n`).line()
  }

  store(command, key, data, options) {
    return this.send(storage(command, key, data, options)).line()
  }

  /** Resolves to `{ key, flags, cas, data }` for each item found. */
  async retrieve(command) {
    const items = []
    for (let line = await this.ask(command); line !== 'END'; line = await this.line()) {
      const [word, key, flags, length, cas] = line.split(' ')
      if (word !== 'VALUE') throw new Error(`unexpected reply: ${line}`)
      items.push({ key, flags: Number(flags), cas, data: (await this.read(Number(length) + 2)).slice(0, -2) })
    }
    return items
  }

  async get(key) {
    return (await this.retrieve(`get ${key}`))[0]?.data
  }

  async casOf(key) {
    return (await this.retrieve(`gets ${key}`))[0].cas
  }

  async stats(group = '') {
    const figures = {}
    for (let line = await this.ask(`stats ${group}`); line.startsWith('STAT '); line = await this.line()) {
      const [, name, value] = line.split(' ')
      figures[name] = Number(value)
    }
    return figures
  }
}
