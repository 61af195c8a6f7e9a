// Timers for when a test runner had replaced Node's before this package was loaded. They stand on two things that no
// library of fake timers touches: Atomics.waitAsync, for a delay, and a message port, for a turn of the event loop.
// Neither keeps a process alive, so one port is referenced for as long as any timer is.
import type { MessageChannel } from 'node:worker_threads'

type Callback = () => void
type WaitAsync = (cell: Int32Array, index: number, value: number, timeoutMs: number) => { value: Promise<string> }

const referenced = new Set<SpareTimer>()
let waitingForTurn: Callback[] = []
let channel: MessageChannel | undefined

function openChannel(): MessageChannel {
  const opened = new (process.getBuiltinModule('node:worker_threads').MessageChannel)()
  // A port handles up to a thousand messages before it lets the loop go on, so a request goes to one and back by the other.
  opened.port2.on('message', () => opened.port2.postMessage(null)).unref()
  opened.port1.on('message', () => {
    const due = waitingForTurn
    waitingForTurn = []
    for (const callback of due) callback()
  })
  return opened
}

function keepProcessAliveIfWanted(): void {
  const { port1 } = (channel ??= openChannel())
  if (referenced.size > 0) port1.ref()
  else port1.unref()
}

class SpareTimer {
  private isPending = true
  private cell: Int32Array | undefined

  constructor(private readonly callback: Callback) {
    this.ref()
  }

  ref(): this {
    if (this.isPending) referenced.add(this)
    keepProcessAliveIfWanted()
    return this
  }

  unref(): this {
    referenced.delete(this)
    keepProcessAliveIfWanted()
    return this
  }

  cancel(): void {
    this.isPending = false
    if (this.cell) Atomics.notify(this.cell, 0)
    this.unref()
  }

  fireNextTurn(): this {
    if (waitingForTurn.push(() => this.fire(false)) === 1) channel!.port1.postMessage(null)
    return this
  }

  fireAfter(delayMs: number, repeats: boolean): this {
    const { waitAsync } = Atomics as unknown as { waitAsync: WaitAsync }
    this.cell ??= new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT))
    void waitAsync(this.cell, 0, 0, Math.max(1, delayMs)).value.then(() => {
      if (repeats && this.isPending) this.fireAfter(delayMs, repeats)
      this.fire(repeats)
    })
    return this
  }

  private fire(repeats: boolean): void {
    if (!this.isPending) return
    if (!repeats) this.cancel()
    this.callback()
  }
}

const clear = (timer: SpareTimer | undefined): void => timer?.cancel()

export const spareTimers = {
  setImmediate: (callback: Callback): SpareTimer => new SpareTimer(callback).fireNextTurn(),
  setTimeout: (callback: Callback, delayMs: number): SpareTimer => new SpareTimer(callback).fireAfter(delayMs, false),
  setInterval: (callback: Callback, delayMs: number): SpareTimer => new SpareTimer(callback).fireAfter(delayMs, true),
  clearTimeout: clear,
  clearInterval: clear,
}
