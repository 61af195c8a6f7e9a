// Packages that are loaded on first use. Only a CommonJS file can do that synchronously, in a way that bundlers follow.
type MessagePack = typeof import('@msgpack/msgpack')
type SortedBtree = typeof import('sorted-btree')

let msgpack: MessagePack | undefined
let sortedBtree: SortedBtree | undefined

export = {
  msgpack: (): MessagePack => (msgpack ??= require('@msgpack/msgpack') as MessagePack),
  sortedBtree: (): SortedBtree => (sortedBtree ??= require('sorted-btree') as SortedBtree),
}
