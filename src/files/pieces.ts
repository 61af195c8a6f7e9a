// A file's bytes without its holes, so that copying a sparse file costs only its blocks.
import { STEP_BYTES } from './blocks.js'
import { readAt } from './content.js'
import { BLOCK_BYTES, blockOf, blockRange, BLOCKS, blocksFor, type Inode } from './layout.js'
import type { Volume } from './volume.js'
import type { Piece } from './whole-file.js'

/** The pieces share one buffer. The last is empty, and gives the file its size even if it ends in a hole. */
export async function* storedPieces(volume: Volume, inode: Inode): AsyncGenerator<Piece> {
  const buffer = Buffer.allocUnsafe(Math.min(inode.size, STEP_BYTES))
  for (let run = await nextRun(volume, inode, 0); run; run = await nextRun(volume, inode, run.end)) {
    const position = run.first * BLOCK_BYTES
    const length = await readAt(volume, inode.ino, buffer.subarray(0, (run.end - run.first) * BLOCK_BYTES), position)
    yield { position, bytes: buffer.subarray(0, length) }
  }
  yield { position: inode.size, bytes: buffer.subarray(0, 0) }
}

/** The next blocks with no hole among them, a step's worth at most. */
function nextRun(volume: Volume, inode: Inode, from: number): Promise<{ first: number; end: number } | undefined> {
  return volume.read((reader) => {
    const range = blockRange(inode.content, from, blocksFor(inode.size))
    const blocks = reader.scan(BLOCKS, range, STEP_BYTES / BLOCK_BYTES).map(({ key }) => blockOf(key))
    const run = blocks.filter((block, at) => block === blocks[0] + at)
    return run.length > 0 ? { first: run[0], end: run[0] + run.length } : undefined
  })
}
