import type { Socket } from 'node:net'

/** Shorter data is cheaper to join to the text around it than to write apart. */
const APART_BYTES = 16 * 1024

/** Replies that have yet to be sent. */
export class Output {
  bytes = 0
  /** What comes before `text`. */
  private parts: (string | Buffer)[] = []
  private text = ''

  addText(latin1: string): void {
    this.text += latin1
    this.bytes += latin1.length
  }

  addData(data: Buffer): void {
    if (data.length < APART_BYTES) return this.addText(data.toString('latin1'))
    this.parts.push(this.text, data)
    this.text = ''
    this.bytes += data.length
  }

  sendTo(socket: Socket): void {
    if (this.parts.length === 0) socket.write(this.text, 'latin1')
    else {
      socket.cork()
      for (const part of [...this.parts, this.text]) socket.write(part, 'latin1')
      socket.uncork()
      this.parts = []
    }
    this.text = ''
    this.bytes = 0
  }
}
