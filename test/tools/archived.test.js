import { rmSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { realDisk } from '#src/io/real-disk.js'
import { readCheckpoint } from '#src/log/checkpoint-files.js'
import { checkStore } from '#src/tools/check/check.js'
import { copyStore } from '#src/tools/copy.js'
import { repairStore } from '#src/tools/repair/repair.js'
import { archivedAt, locationAt, runJob } from '../support/archives.js'
import { mockS3 } from '../support/mock-s3.js'
import { scratch } from '../support/scratch.js'
import { contentsOf, fillRichly, makeStore } from './stores.js'

t.test('a store whose segments are in an archive', async (t) => {
  const s3 = await mockS3(t)
  const directory = await makeStore(fillRichly, archivedAt(s3, { shards: 2, localBytes: 4 << 20 }))
  const contents = await contentsOf(directory)
  await runJob(directory, 'push', { all: true })
  const [copy, salvaged] = [scratch(), scratch()]

  const { problems, skipped } = await checkStore(directory)
  t.same(problems, [])
  t.match(skipped[0], /archived segments were not read/)

  t.match((await copyStore(directory, copy)).notes, [/has no archive/])
  t.equal(readCheckpoint(realDisk, copy).settings.archive, null)
  t.same(await contentsOf(copy), contents)

  for (const name of ['checkpoint-a', 'checkpoint-b']) rmSync(join(directory, name))
  await t.rejects(repairStore(directory, salvaged), /--archive/)
  const { lost, mayBeOutOfDate } = await repairStore(directory, salvaged, { archive: locationAt(s3) })
  t.same([...lost, ...mayBeOutOfDate], [])
  t.same(await contentsOf(salvaged), contents)
})
