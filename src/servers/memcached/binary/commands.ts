// The opcodes of the binary protocol, and what a request of each must hold.

export interface Command {
  readonly name: keyof typeof SHAPES
  /** A quiet retrieval says nothing of a miss, and another quiet command nothing of success. */
  readonly isQuiet: boolean
  /** Whether the reply repeats the key. */
  readonly echoesKey: boolean
}

interface Shape {
  /** The lengths that its extras may have. */
  readonly extrasBytes: readonly number[]
  readonly key: 'needed' | 'optional' | 'none'
  readonly takesValue?: boolean
}

const BARE: Shape = { extrasBytes: [0], key: 'none' }
const KEYED: Shape = { extrasBytes: [0], key: 'needed' }
const STORING: Shape = { extrasBytes: [8], key: 'needed', takesValue: true }
const JOINING: Shape = { ...KEYED, takesValue: true }
const COUNTING: Shape = { extrasBytes: [20], key: 'needed' }
const TOUCHING: Shape = { extrasBytes: [4], key: 'needed' }

export const SHAPES = {
  get: KEYED,
  gat: TOUCHING,
  touch: TOUCHING,
  set: STORING,
  add: STORING,
  replace: STORING,
  append: JOINING,
  prepend: JOINING,
  delete: KEYED,
  incr: COUNTING,
  decr: COUNTING,
  flush: { extrasBytes: [0, 4], key: 'none' } as Shape,
  stat: { extrasBytes: [0], key: 'optional' } as Shape,
  noop: BARE,
  version: BARE,
  quit: BARE,
}

const OPCODES: [name: Command['name'], opcode: number, quietOpcode?: number, echoesKey?: boolean][] = [
  ['get', 0x00, 0x09],
  ['get', 0x0c, 0x0d, true],
  ['gat', 0x1d, 0x1e],
  ['gat', 0x23, 0x24, true],
  ['touch', 0x1c],
  ['set', 0x01, 0x11],
  ['add', 0x02, 0x12],
  ['replace', 0x03, 0x13],
  ['append', 0x0e, 0x19],
  ['prepend', 0x0f, 0x1a],
  ['delete', 0x04, 0x14],
  ['incr', 0x05, 0x15],
  ['decr', 0x06, 0x16],
  ['flush', 0x08, 0x18],
  ['stat', 0x10],
  ['noop', 0x0a],
  ['version', 0x0b],
  ['quit', 0x07, 0x17],
]

export const COMMANDS = new Map<number, Command>()
for (const [name, opcode, quietOpcode, echoesKey = false] of OPCODES) {
  COMMANDS.set(opcode, { name, isQuiet: false, echoesKey })
  if (quietOpcode !== undefined) COMMANDS.set(quietOpcode, { name, isQuiet: true, echoesKey })
}
