// Only a CommonJS file can load a package on first use, synchronously, and in a way that bundlers follow.
type MessagePack = typeof import('@msgpack/msgpack')

let library: MessagePack | undefined

export = (): MessagePack => (library ??= require('@msgpack/msgpack') as MessagePack)
