import { readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { readBytes, writeFully } from '#src/io/disk.js'
import { realDisk } from '#src/io/real-disk.js'
import { scratch } from '../support/scratch.js'

function newFile(text) {
  const directory = scratch()
  realDisk.makeDirectory(directory)
  const path = join(directory, 'file')
  const file = realDisk.open(path, 'create')
  writeFully(file, Buffer.from(text), text.length, 0)
  return { directory, path, file }
}

t.test('creating a file that exists keeps its bytes, and a read stops at its end', async (t) => {
  const { path, file } = newFile('abcdef')
  await file.sync()
  file.close()
  const again = realDisk.open(path, 'create')
  t.equal(readBytes(again, 100, 2).toString(), 'cdef')
  again.close()
})

const skip = process.platform === 'win32' && 'an open file may keep its name until it is closed'

t.test('a file knows that its directory was removed', { skip }, async (t) => {
  const { directory, file } = newFile('abc')
  t.ok(file.isLinked())
  rmSync(directory, { recursive: true })
  t.notOk(file.isLinked())
  file.close()
})

t.test('a closed file cannot reach the file that took its descriptor', async (t) => {
  const closed = newFile('old').file
  closed.close()
  const next = newFile('new')
  t.throws(() => closed.write(Buffer.from('xxx'), 0, 3, 0))
  await t.rejects(closed.sync())
  closed.close()
  t.equal(next.file.sizeBytes(), 3)
  t.equal(readFileSync(next.path, 'utf8'), 'new')
  next.file.close()
})
