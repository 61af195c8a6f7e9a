// check and repair, as a person at a terminal or a script meets them.
import { existsSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { attend, newStoreJob } from '#src/cli/waiting.js'
import { realDisk } from '#src/io/real-disk.js'
import { readHolder } from '#src/session/owner/holder.js'
import { checkStore } from '#src/tools/check/check.js'
import { repairStore } from '#src/tools/repair/repair.js'
import { longOnly } from '../../support/form.js'
import { runTool } from '../../support/processes.js'
import { scratch } from '../../support/scratch.js'
import { openSessionOn } from '../../support/simulated-store.js'
import { flip, flipAt, makeInFormat, writeKeys } from '../../tools/stores.js'

const tool = (...args) => runTool(args)
const fill = (store) => writeKeys(store, 0, 2000, 'v'.repeat(200))

t.test('check passes once the damaged key is deleted and the checkpoint is rebuilt', async (t) => {
  const directory = await makeInFormat(1, (store) => store.put('key', 'precious'))
  flip(directory, 'precious')
  flipAt(join(directory, 'checkpoint-a'), 40)
  t.match(await tool('check', directory), {
    status: 1,
    stdout: /2 problems\.\nKeys: 1 lost\.\n.*--in-place.*\nOverwrite or delete/,
  })
  t.match(await tool('repair', directory), { status: 2, stderr: /--to NEW or --in-place/ })
  t.match(await tool('repair', directory, '--in-place'), { status: 1, stdout: /^Rebuilt .*: 1 problem\./s })
  await tool('delete', directory, 'key')
  t.match(await tool('check', directory), { status: 0, stdout: /An old version is damaged\. That is harmless\./ })
})

t.test("repair's last line counts the keys that it cannot name, or says that it cannot", async (t) => {
  const directory = await makeInFormat(1, fill)
  truncateSync(join(directory, 'shard-000'), 150_000)
  const { stdout } = await tool('repair', directory, '--to', scratch())
  const [, salvaged, lost] = /Salvaged (\d+) keys into .*; (\d+) lost\. The original is unchanged\.\n$/.exec(
    stdout.replaceAll(',', ''),
  )
  t.equal(Number(salvaged) + Number(lost), 2000)
  for (const copy of ['a', 'b']) rmSync(join(directory, `checkpoint-${copy}`))
  t.match((await tool('repair', directory, '--to', scratch())).stdout, /; an unknown number \(at least \d+\) lost.*\n$/)
})

t.test('a repair says in the owner file who has the store, and puts that back', async (t) => {
  const directory = await makeInFormat(1, fill)
  const path = join(directory, 'owner')
  for (const before of [readFileSync(path), Buffer.from('999999999 application\n')]) {
    writeFileSync(path, before)
    let holder
    await repairStore(directory, scratch(), { onPhase: () => () => (holder = readHolder(realDisk, directory)) })
    t.same(holder, { pid: process.pid, role: 'tool' })
    t.same(readFileSync(path), before)
  }
})

t.test('every phase lets the event loop turn, and a repair stops in any of them', longOnly, async (t) => {
  const directory = await makeInFormat(2, fill, { hasRuns: true })
  // Each look at the clock then ends a slice.
  let nowMs = 0
  t.capture(realDisk, 'monotonicMs', () => (nowMs += 1000))
  let [turns, isDone] = [0, false]
  const count = () => isDone || (turns++, setImmediate(count))
  const turnsByPhase = new Map()
  const watch = (label) => () => turnsByPhase.set(label, (turnsByPhase.get(label) ?? new Set()).add(turns))
  count()
  await checkStore(directory, watch)
  truncateSync(join(directory, 'shard-000'), 300_000)
  await checkStore(directory, watch)
  isDone = true
  const turning = [...turnsByPhase].filter(([, seen]) => seen.size > 2).map(([label]) => label)
  t.same(turning, ['Reading', 'Checking', 'Comparing', 'Recounting', 'Sorting', 'Counting'])

  for (const phase of ['Reading', 'Sorting', 'Salvaging']) {
    const [to, stop, phases] = [scratch(), new AbortController(), new Set()]
    const onPhase = (label) => () => phases.add(label).has(phase) && stop.abort()
    await t.rejects(repairStore(directory, to, { signal: stop.signal, onPhase }), /Interrupted/)
    t.same([[...phases].at(-1), existsSync(to)], [phase, false])
  }
})

t.test('Ctrl-C ends a copy at once while it only reads, and lets it tidy up when it writes', async (t) => {
  const exits = t.capture(process, 'exit')
  t.capture(process.stderr, 'write')
  for (const isWriting of [false, true]) {
    await attend(
      newStoreJob(() => isWriting),
      async () => process.listeners('SIGINT').at(-1)(),
    )
    t.equal(exits().length, isWriting ? 0 : 1)
  }
})

t.test('a tool that finds no room for its temporary index says so, and a reader goes on in memory', async (t) => {
  const directory = await makeInFormat(1, fill)
  for (const code of ['ENOSPC', 'EROFS']) {
    const openTemporary = () => {
      throw Object.assign(new Error(code), { code })
    }
    const openIt = (isBulk) =>
      openSessionOn({ ...realDisk, openTemporary }, directory, { readOnly: true, indexBytes: 40_000 }, { isBulk })
    await t.rejects(openIt(true), { code: 'SEGSTORE_FULL', message: /temporary directory .* set TMPDIR/ })
    const reader = await openIt(false)
    t.equal(reader.engine.stats().keys, 2000)
    await reader.close()
  }
})
