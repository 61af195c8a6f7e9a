import { chmodSync, chownSync, mkdirSync, statSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { realDisk } from '#src/io/real-disk.js'
import { scratch } from '../support/scratch.js'
import { APP, needsRoot } from '../support/users.js'

const userOf = (path) => (({ uid, gid }) => ({ uid, gid }))(statSync(path))

function directoryOf({ uid, gid }) {
  const directory = scratch()
  mkdirSync(directory)
  chownSync(directory, uid, gid)
  return directory
}

t.test("what root makes in a user's directory is that user's, but for a new store", needsRoot, async (t) => {
  const directory = directoryOf(APP)
  realDisk.makeDirectory(join(directory, 'a/b'))
  realDisk.open(join(directory, 'a/b/file'), 'create').close()
  for (const name of ['a', 'a/b', 'a/b/file']) t.same(userOf(join(directory, name)), APP, name)
  realDisk.makeDirectory(join(directory, 'store'), 'new store')
  t.equal(userOf(join(directory, 'store')).uid, 0)
})

t.test("in a directory that is open to all, the checkpoints say who the store's user is", needsRoot, async (t) => {
  const directory = directoryOf({ uid: 0, gid: 0 })
  chmodSync(directory, 0o777)
  writeFileSync(join(directory, 'checkpoint-b'), '')
  chownSync(join(directory, 'checkpoint-b'), APP.uid, APP.gid)
  realDisk.open(join(directory, 'checkpoint-a'), 'create').close()
  t.same(userOf(join(directory, 'checkpoint-a')), APP)
})

t.test('a file that was there, or that a link leads to, keeps its owner', needsRoot, async (t) => {
  const [directory, elsewhere] = [directoryOf(APP), scratch()]
  writeFileSync(elsewhere, '')
  symlinkSync(elsewhere, join(directory, 'link'))
  realDisk.open(join(directory, 'link'), 'create').close()
  t.equal(userOf(elsewhere).uid, 0)
})
