import { copyFileSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { files } from '#src/files/index.js'
import { decodeInode, encodeInode, INODES, nameKey, NAMES, numberKey, ORPHANS, ROOT } from '#src/files/layout.js'
import { open } from '#src/index.js'
import { forgiving } from '#src/tools/inspect/forgiving-disk.js'
import { readBytes } from '#src/io/disk.js'
import { realDisk } from '#src/io/real-disk.js'
import { readCheckpoint } from '#src/log/checkpoint-files.js'
import { Log } from '#src/log/log.js'
import { checkStore } from '#src/tools/check/check.js'
import { repairStore } from '#src/tools/repair/repair.js'
import { byForm } from '../support/form.js'
import { scratch } from '../support/scratch.js'
import { cloneOf, nameOf } from './operator.js'
import {
  contentsOf,
  fillRichly,
  fingerprint,
  flip,
  flipAt,
  loseCheckpoints,
  makeStore,
  noise,
  openInFormat,
  overwrite,
} from './stores.js'

const CHECKPOINTS = ['checkpoint-a', 'checkpoint-b']
const DAMAGE_ROUNDS = Number(process.env.ROUNDS ?? byForm(3, 9))
const namesIn = (list) => [...list].map(nameOf)

/** Repairs, and checks what holds of every repair. */
async function repair(t, directory) {
  const [before, to] = [fingerprint(directory), scratch()]
  const { lost, probablyLost, mayBeOutOfDate, notes } = await repairStore(directory, to)
  t.same(fingerprint(directory), before, 'the original is untouched')
  t.same((await checkStore(to)).problems, [], 'the new store is sound')
  const lists = { lost: namesIn(lost), probablyLost: namesIn(probablyLost), doubtful: namesIn(mayBeOutOfDate) }
  return { ...lists, notes, contents: await contentsOf(to) }
}

async function storeWithoutDeadBits(fill) {
  const directory = scratch()
  const store = await openInFormat(directory, 1)
  await fill(store)
  await store.close()
  return directory
}

async function fillAndClean(store) {
  await fillRichly(store)
  await store.table('dropped').put('key', 'value')
  await store.dropTable('dropped')
  for (let step = 0; step < 600; step++) {
    const [what, which] = noise(`step ${step}`, 2)
    if (what < 180) await store.put(`k${which}`, noise(`${step}`, 1000))
    else if (what < 252) await store.delete(`k${which}`)
    else await store.clean()
  }
}

const worn = await makeStore(fillAndClean, { shards: 2 })
const wornContents = await contentsOf(worn)

t.test('nothing is lost, and nothing deleted comes back, with both checkpoints or with none', async (t) => {
  const whole = { lost: [], probablyLost: [], doubtful: [], contents: wornContents }
  t.same(await repair(t, worn), { ...whole, notes: [] })
  const directory = cloneOf(worn)
  loseCheckpoints(directory)
  const { notes, ...outcome } = await repair(t, directory)
  t.same(outcome, whole)
  t.match(notes, [/Both checkpoints/, /keys that are not listed may be out of date/])
  const { slot } = readCheckpoint(realDisk, worn).rows.find(({ shard }) => shard === 0)
  flipAt(join(directory, 'shard-000'), slot * 65536 + 12)
  t.same((await repair(t, directory)).contents, wornContents, 'nor with a damaged header')
})

t.test('checkpoints from an older backup are not believed', async (t) => {
  const directory = cloneOf(worn)
  const store = await open(directory)
  await store.clear({ prefix: 'k1' })
  await store.put('new', 'value')
  await store.clean()
  await store.close()
  const expected = await contentsOf(directory)
  for (const name of CHECKPOINTS) copyFileSync(join(worn, name), join(directory, name))
  const { contents, notes } = await repair(t, directory)
  t.same(contents, expected)
  t.match(notes.join(), /older than the shards/)
})

t.test('a damaged value loses its own key or a part of its file, and no older version stands in', async (t) => {
  const directory = await makeStore(async (store) => {
    await store.put('twice', 'first version')
    await store.put('twice', 'second version')
    await fillRichly(store)
  })
  const { ':twice': twice, ':large': large, ...expected } = await contentsOf(directory)
  for (const needle of [twice, Buffer.from(large.slice(100_000, 100_016), 'latin1'), 'read me']) flip(directory, needle)
  expected['/docs/readme'].held = '\0'.repeat(7)
  const { lost, doubtful, contents } = await repair(t, directory)
  t.same({ lost, doubtful, contents }, { lost: [':large', ':twice', '/docs/readme'], doubtful: [], contents: expected })
})

t.test('a damaged summary puts older keys in doubt, and what follows it is salvaged', async (t) => {
  const fill = async (store) => {
    await store.put('changed', 'old')
    await store.batch(['changed', 'hidden', 'needle'].map((key) => ({ type: 'put', key, value: 'new' })))
    for (const key of ['after', 'last']) await store.put(key, 'value')
  }
  for (const hasCheckpoints of [true, false]) {
    const directory = await storeWithoutDeadBits(fill)
    flip(directory, 'needle', 5)
    if (!hasCheckpoints) loseCheckpoints(directory)
    const { probablyLost, doubtful, contents } = await repair(t, directory)
    t.same(probablyLost.sort(), [':changed', ':hidden', ':needld'])
    t.ok(doubtful.includes(':changed'))
    t.notOk(doubtful.includes(':last'))
    t.same(contents, { ':changed': 'old', ':after': 'value', ':last': 'value' })
  }
  const directory = await makeStore(fill)
  flip(directory, 'needle', 5)
  const { probablyLost, doubtful, contents } = await repair(t, directory)
  t.same(
    [probablyLost.sort(), doubtful, contents],
    [[':changed', ':hidden', ':needld'], [], { ':after': 'value', ':last': 'value' }],
    'dead bits tell that the older value was replaced',
  )
})

t.test('a table outlives the summary that named it', async (t) => {
  const fill = async (store) => {
    for (const key of ['first', 'second']) await store.table('users').put(key, 'value')
  }
  const [flipped, counted, zeroed] = [await makeStore(fill), await makeStore(fill), await storeWithoutDeadBits(fill)]
  flip(flipped, 'first')
  t.same((await repair(t, flipped)).contents, { 'users:second': 'value' })
  for (const each of [counted, zeroed]) overwrite(join(each, 'shard-000'), flip(each, 'users') - 30, Buffer.alloc(35))
  t.same((await repair(t, counted)).contents, { 'users:second': 'value' }, "the checkpoint's counts name the table")
  const { contents, notes } = await repair(t, zeroed)
  t.same(contents, { 'unnamed-4:second': 'value' })
  t.match(notes.join(), /"unnamed-4" is lost/)
})

t.test('after a crash, a torn commit is left out, but damage to a durable one stops nothing', async (t) => {
  const live = scratch()
  const store = await open(live, { segmentSize: 65536 })
  for (const key of ['first', 'second', 'third', 'fourth']) await store.put(key, `value of ${key}`, { sync: true })
  const [torn, rotten] = [cloneOf(live), cloneOf(live)]
  await store.close()
  flip(torn, 'value of fourth')
  t.match(await repair(t, torn), { lost: { length: 0 }, notes: [/Commits after 3 were cut short/] })
  flip(rotten, 'second')
  const { contents, notes } = await repair(t, rotten)
  t.same(Object.keys(contents), [':first', ':fourth', ':third'])
  t.match(notes.join(), /1 durable commit, from 2 on/)
})

t.test('wherever a stretch is lost, whatever is salvaged is right or is listed', async (t) => {
  const checkpoint = readCheckpoint(realDisk, worn)
  const log = new Log(realDisk, worn, checkpoint, 'read')
  t.teardown(() => log.close())
  const dataOf = (held) => JSON.stringify(held?.held ?? held)
  for (let round = 0; round < DAMAGE_ROUNDS; round++) {
    const [which, where, length] = noise(`round ${round}`, 3)
    const row = checkpoint.rows[which % checkpoint.rows.length]
    const hasCheckpoints = round % 3 < 2
    // Without them, the loss of a segment's last summary looks like its end, and the report says no more than that.
    const end = hasCheckpoints ? row.writtenBytes : [...log.readerFor(row).summaries(0, row.writtenBytes)].at(-1).offset
    const start = Math.floor((end * where) / 256)
    const directory = cloneOf(worn)
    const path = join(directory, `shard-00${row.shard}`)
    if (round === 0) rmSync(path)
    else overwrite(path, row.slot * 65536 + start, noise('rot', Math.min(2000 + length * 30, end - start)))
    if (!hasCheckpoints) loseCheckpoints(directory)
    const { contents, lost, doubtful } = await repair(t, directory)
    const isListed = (name) => [...lost, ...doubtful].includes(name) || /^(\/lost\+found|unnamed-)/.test(name)
    const isWrong = (name) => dataOf(contents[name]) !== dataOf(wornContents[name]) && !isListed(name)
    t.same(Object.keys(contents).filter(isWrong), [], `round ${round}`)
  }
})

t.test('files whose names or inodes are lost go to /lost+found', async (t) => {
  const directory = await makeStore(async (store) => {
    const fs = files(store)
    await fs.mkdir('/directory')
    for (const name of ['nameless', 'directory/inside', 'bare']) await fs.writeFile(`/${name}`, name)
    const inodes = [(await fs.stat('/directory')).ino, (await fs.stat('/bare')).ino]
    await sessionOf(store).engine.write((writer) => {
      writer.delete(NAMES, nameKey(ROOT, 'nameless'))
      for (const ino of inodes) writer.delete(INODES, numberKey(ino))
    })
  })
  const { contents, lost } = await repair(t, directory)
  const held = Object.entries(contents).flatMap(([path, file]) => (file.held ? [`${path} ${file.held}`] : []))
  t.same(held, ['/directory/inside directory/inside', '/lost+found/#3 nameless', '/lost+found/#6 bare'])
  t.same(lost, ['/bare'])
})

for (const isOrphan of [false, true]) {
  t.test(`a file keeps its blocks if a nameless inode has them too (an orphan: ${isOrphan})`, async (t) => {
    const directory = await makeStore(async (store) => {
      const fs = files(store)
      await fs.writeFile('/file', 'text')
      const { ino } = await fs.stat('/file')
      await sessionOf(store).engine.write((writer) => {
        const twin = { ...decodeInode(ino, writer.get(INODES, numberKey(ino))), ino: ino + 1 }
        writer.put(INODES, numberKey(twin.ino), encodeInode(twin))
        if (isOrphan) writer.put(ORPHANS, numberKey(twin.ino), '')
      })
    })
    const { contents } = await repair(t, directory)
    const held = Object.entries(contents).flatMap(([path, file]) => (file.held ? [`${path} ${file.held}`] : []))
    t.same(held, ['/file text'])
  })
}

t.test('a block that the disk cannot read is zeros, and its neighbours are read', async (t) => {
  const path = scratch()
  writeFileSync(path, noise('blocks', 3 * 4096))
  const failing = (...args) => {
    const file = realDisk.open(...args)
    const read = file.read.bind(file)
    file.read = (into, start, length, position) => {
      if (position < 8192 && position + length > 4096) throw Object.assign(new Error('bad block'), { code: 'EIO' })
      return read(into, start, length, position)
    }
    return file
  }
  const file = forgiving({ ...realDisk, open: failing }).open(path, 'read')
  t.same(readBytes(file, statSync(path).size, 100), readFileSync(path).fill(0, 4096, 8192).subarray(100))
  file.close()
})
