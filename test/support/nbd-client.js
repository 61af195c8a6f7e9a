// A client that can also say what no real one would. Its numbers come from the protocol's document, not from src/.
import { connect } from 'node:net'

export const [READ, WRITE, DISC, FLUSH, TRIM, WRITE_ZEROES, BLOCK_STATUS] = [0, 1, 2, 3, 4, 6, 7]
export const [FUA, NO_HOLE, REQ_ONE] = [1, 2, 8]
export const [EXPORT_NAME, ABORT, LIST, INFO, GO, STRUCTURED_REPLY, LIST_META, SET_META] = [1, 2, 3, 6, 7, 8, 9, 10]

export const be = (bytes, value) => Buffer.from(value.toString(16).padStart(2 * bytes, '0'), 'hex')
const counted = (text) => Buffer.concat([be(4, Buffer.byteLength(text)), Buffer.from(text)])
export const naming = (name) => Buffer.concat([counted(name), be(2, 0)])
export const querying = (name, ...queries) =>
  Buffer.concat([counted(name), be(4, queries.length), ...queries.map(counted)])

export class NbdClient {
  #readLengths = new Map()
  #cookie = 0
  #wake = () => {}

  /** Stops after the greeting and the client's flags. */
  static async greeted(path, flags = 3) {
    const client = new NbdClient()
    client.socket = connect({ path }).on('error', () => {})
    client.closed = new Promise((resolve) => client.socket.on('close', resolve))
    for (const event of ['readable', 'close']) client.socket.on(event, () => client.#wake())
    client.greeting = await client.take(18)
    client.socket.write(be(4, flags))
    return client
  }

  static async ready(path) {
    const client = await NbdClient.greeted(path)
    await client.option(GO, naming(''))
    return client
  }

  /** The socket is read only here, so a client that takes nothing stalls. */
  async take(length) {
    const parts = []
    for (let left = length; left > 0;) {
      const part = this.socket.read(Math.min(left, this.socket.readableLength || left))
      left -= part?.length ?? 0
      if (part) parts.push(part)
      else if (this.socket.destroyed) throw new Error('dropped')
      else await new Promise((resolve) => (this.#wake = resolve))
    }
    return Buffer.concat(parts)
  }

  /** Resolves once the server has closed the connection. */
  dropped() {
    this.socket.removeAllListeners('readable').resume()
    return this.closed
  }

  sendOption(option, data = Buffer.alloc(0)) {
    this.socket.write(Buffer.concat([Buffer.from('IHAVEOPT'), be(4, option), be(4, data.length), data]))
  }

  /** Every reply up to the final one. */
  async option(option, data) {
    this.sendOption(option, data)
    for (const replies = []; ;) {
      const header = await this.take(20)
      const type = header.readUInt32BE(12)
      replies.push({ type, data: await this.take(header.readUInt32BE(16)) })
      if (type === 1 || type > 2 ** 31) return replies
    }
  }

  /** `what` is a length or a payload. Returns the cookie. */
  send(command, offset = 0, what = 0, flags = 0) {
    const [length, payload] = typeof what === 'number' ? [what, []] : [what.length, [what]]
    const cookie = ++this.#cookie
    this.#readLengths.set(cookie, command === READ ? length : 0)
    const header = [be(4, 0x25609513), be(2, flags), be(2, command), be(8, cookie), be(8, offset), be(4, length)]
    this.socket.write(Buffer.concat([...header, ...payload]))
    return cookie
  }

  async reply() {
    const header = await this.take(16)
    if (header.readUInt32BE() === 0x668e33ef) {
      const data = await this.take((await this.take(4)).readUInt32BE())
      return { flags: header.readUInt16BE(4), type: header.readUInt16BE(6), data }
    }
    if (header.readUInt32BE() !== 0x67446698) throw new Error('not a reply')
    const [error, cookie] = [header.readUInt32BE(4), header.readUInt32BE(12)]
    return { error, cookie, data: await this.take(error === 0 ? this.#readLengths.get(cookie) : 0) }
  }

  ask(...request) {
    this.send(...request)
    return this.reply()
  }
}
