import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { numbered, putAll, simulated } from '../api/stores.js'

t.test('a rewrite that cannot read its new file back leaves nothing of it', async (t) => {
  t.capture(process, 'emitWarning')
  const { store, disk } = await simulated(t)
  const { upkeep } = sessionOf(store).engine.keyspace.index
  await putAll(store, numbered(500), () => 'v')
  upkeep.saveFront()
  while (upkeep.work());

  const created = []
  let failures = 0
  disk.onStep = ({ action, path }) => {
    if (action === 'create') created.push(path)
    return action === 'read' && path === created[0] && failures++ === 0 ? 'EIO' : undefined
  }
  upkeep.compactor.rewriteAll()
  while (upkeep.work());
  t.equal(failures, 1)
  t.equal(await store.count(), 500)
  await store.close()
  t.equal(disk.openFiles, 0)
  t.equal(disk.describe(created[0]), undefined)
})
