// Stores for the commands that only look, and ways to damage them.
import assert from 'node:assert'
import { closeSync, cpSync, openSync, readSync, writeSync } from 'node:fs'
import { join } from 'node:path'
import { open } from '#src/index.js'
import { runTool } from './processes.js'
import { seeded } from './random.js'
import { scratch } from './scratch.js'

export const SEGMENT = 64 * 1024
export const UNRULY = '\x1b[2J<img src=x onerror=alert(1)>\n\u202e'

/** Writes `keys` values of 1,000 bytes, and overwrites early ones most. Nothing is cleaned unless the options say so. */
export async function openWithGarbage(dir, { keys = 1500, overwrites = keys, ...options } = {}) {
  const store = await open(dir, { segmentSize: SEGMENT, cleaner: 'external', ...options })
  const random = seeded(7)
  const value = random.bytes(1000)
  for (let at = 0; at < keys + overwrites; at++) {
    const written = store.put(`key${at < keys ? at : Math.floor(keys * random.next() ** 2)}`, value)
    if (at % 200 === 199) await written
  }
  await store.sync()
  return store
}

export async function closedWithGarbage(options) {
  const dir = scratch()
  await (await openWithGarbage(dir, options)).close()
  return dir
}

/** Of an open store, this is what a crash would leave. */
export function copyOf(dir) {
  const copy = scratch()
  cpSync(dir, copy, { recursive: true, filter: (path) => !/(owner|control\.sock)$/.test(path) })
  return copy
}

export function flipByte(path, position) {
  const file = openSync(path, 'r+')
  const byte = Buffer.alloc(1)
  readSync(file, byte, 0, 1, position)
  writeSync(file, Buffer.of(~byte[0]), 0, 1, position)
  closeSync(file)
}

export function flipInSegment(dir, { shard, slot }, offset) {
  flipByte(join(dir, `shard-${String(shard).padStart(3, '0')}`), slot * SEGMENT + offset)
}

/** What a command prints under --json. */
export async function askTool(args, expectedStatus = 0) {
  const { status, stdout, stderr } = await runTool([args[0], '--json', ...args.slice(1).map(String)])
  assert.equal(status, expectedStatus, `${args.join(' ')}: ${stderr}`)
  return JSON.parse(stdout)
}
