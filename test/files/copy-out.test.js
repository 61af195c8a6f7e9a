import { chmodSync, mkdirSync, readFileSync, statSync } from 'node:fs'
import { dirname, join } from 'node:path'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { copyOut } from '#src/files/copy-out.js'
import { files } from '#src/files/index.js'
import { volumeOf } from '#src/files/volume.js'
import { open } from '#src/index.js'
import { scratch } from '../support/scratch.js'
import { APP, needsRoot } from '../support/users.js'

t.test('a second copy fills the read-only directories of the first', needsRoot, async (t) => {
  const [store, target] = [await open(scratch()), scratch()]
  t.teardown(() => store.close())
  await files(store).mkdir('/top/locked', { recursive: true, mode: 0o555 })
  mkdirSync(target)
  for (const path of [target, dirname(target)]) chmodSync(path, 0o777)
  for (const content of ['first', 'second']) {
    await files(store).writeFile('/top/locked/file', content, { mode: 0o444 })
    // Root may write anywhere.
    process.seteuid(APP.uid)
    await copyOut(volumeOf(sessionOf(store).engine), '/top', target, {}).finally(() => process.seteuid(0))
    t.equal(readFileSync(join(target, 'top/locked/file'), 'utf8'), content)
    t.equal(statSync(join(target, 'top/locked')).mode & 0o777, 0o555)
  }
})
