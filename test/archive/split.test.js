import { rmSync } from 'node:fs'
import t from 'tap'
import { restore } from '#src/archive/restore.js'
import { open } from '#src/index.js'
import { archivedAt, archivedIn, fill, keysUpTo, locationAt, mismatches, runJob } from '../support/archives.js'
import { mockS3 } from '../support/mock-s3.js'
import { scratch } from '../support/scratch.js'

t.test('the archive follows a split, and a backup from the middle of one restores into one directory', async (t) => {
  const [server, directory, second, restored] = [await mockS3(t), scratch(), scratch(), scratch()]
  const store = await open(directory, archivedAt(server))
  const model = await fill(store, keysUpTo(300))
  await runJob(directory, 'push')
  t.ok(archivedIn(store).length > 0)
  await store.split({ path: second })
  await fill(store, keysUpTo(40), 1, model)
  await runJob(directory, 'backup')
  await runJob(directory, 'recall', { all: true, detach: true })
  await store.clean()
  t.notOk(
    store.segments().some(({ isMixed }) => isMixed),
    'what comes back is moved too',
  )
  t.same(await mismatches(store, model), [])
  await store.close()

  rmSync(second, { recursive: true })
  await restore(locationAt(server), restored)
  const again = await open(restored, { cleaner: 'external' })
  t.ok(again.segments().some(({ isMixed }) => isMixed))
  await again.clean()
  t.same(await mismatches(again, model), [])
  await again.close()
})
