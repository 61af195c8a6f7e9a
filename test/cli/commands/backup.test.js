// export, import, copy, check and repair
import { existsSync, writeFileSync } from 'node:fs'
import { gzipSync } from 'node:zlib'
import t from 'tap'
import { open } from '#src/index.js'
import { longOnly } from '../../support/form.js'
import { runTool, startNode, TOOL, until } from '../../support/processes.js'
import { scratch } from '../../support/scratch.js'
import { churn, contentsOf, fillRichly, flip, makeStore } from '../../tools/stores.js'

const tool = (...args) => runTool(args)

t.test('a healthy store', async (t) => {
  const [directory, file, restored] = [await makeStore(fillRichly), scratch(), scratch()]
  const { stdout } = await tool('export', directory)
  t.notMatch(stdout, /(?!\n)[\p{Cc}\u2028]/u, 'nothing in it can steer a terminal')
  writeFileSync(file, gzipSync(stdout))
  t.has(await tool('import', restored, file), { status: 0, stdout: 'Stored 16 records.\n' })
  t.same(await contentsOf(restored), await contentsOf(directory))
  t.match(await tool('check', restored), { status: 0, stdout: /no damage/ })
})

t.test('import names a bad line, and a file that is not there', async (t) => {
  const directory = scratch()
  t.match(await tool('import', directory, scratch()), { status: 1, stderr: /^segstore: Could not read .*\n$/ })
  t.notOk(existsSync(directory))
  const result = await runTool(['import', directory, '-', '--key', 'id'], { input: '{"id":1}\n{"id":2}\n{"id":\n' })
  t.match(result, { status: 1, stderr: /^segstore: Stopped at line 3\. It is not JSON.* Stored 2 records\.\n$/ })
})

t.test('Ctrl-C stops an import that is waiting for input, and says how far it came', async (t) => {
  const directory = scratch()
  const child = startNode([TOOL, 'import', directory, '-', '--key', 'id', '--json'])
  child.stdin.write(Array.from({ length: 600 }, (_, id) => `{"id":${id}}\n`).join(''))
  await until(() => existsSync(directory))
  child.kill('SIGINT')
  const { status, stdout } = await child.ended
  t.same({ status, ...JSON.parse(stdout) }, { status: 1, stored: 600, replaced: 0, line: 601, error: 'Interrupted.' })
  t.equal(Object.keys(await contentsOf(directory)).length, 600)
})

t.test('a store that is being written and cleaned', longOnly, async (t) => {
  const [directory, copy, restored] = [scratch(), scratch(), scratch()]
  const store = await open(directory, { segmentSize: 65536, shards: 2 })
  const stop = churn(store, 600)
  t.teardown(() => stop().finally(() => store.close()))
  await until(() => store.stats().segmentsCleaned > 0)
  t.match(await tool('copy', directory, copy, '--shards', '3', '--segment-size', '128k'), {
    status: 0,
    stdout: /600 keys/,
  })
  await runTool(['import', restored, '-'], { input: (await tool('export', directory)).stdout })
  for (const backup of [copy, restored]) {
    const values = Object.values(await contentsOf(backup))
    t.same([values.length, new Set(values).size], [600, 1], 'holds one whole commit')
  }
  t.match(await tool('check', directory), { status: 0, stdout: /no damage/ })
  t.match(await tool('repair', directory, '--to', scratch()), { status: 1, stderr: /in process \d+.*before a repair/ })
  await runTool(['import', directory, '-', '--key', 'id', '--table', 't'], { input: '{"id":"x"}' })
  t.equal(String(await store.table('t').get('x')), '{"id":"x"}')
})

t.test('a damaged store', async (t) => {
  const [directory, copy, salvaged] = [await makeStore(fillRichly), scratch(), scratch()]
  const { 'users:ann': value, ...sound } = await contentsOf(directory)
  flip(directory, value)
  t.match(await tool('check', directory), {
    status: 1,
    stdout: /^shard 0, segment \d+, offset \d+: A value is damaged\.\n {2}key "ann" in table users\n/,
  })
  const { ok, problems } = JSON.parse((await tool('check', directory, '--json')).stdout)
  t.same([ok, problems[0].keys], [false, [{ table: 'users', key: 'ann' }]])

  t.match(await tool('copy', directory, copy), { status: 1, stderr: /No copy was made/ })
  t.notOk(existsSync(copy))
  const exporting = await tool('export', directory)
  t.match(exporting, { status: 1, stderr: /Left out key "ann"/ })
  t.match(await runTool(['import', copy, '-'], { input: exporting.stdout }), { status: 1, stderr: /no end mark/ })
  t.same(await contentsOf(copy), sound)

  t.match(await tool('repair', directory, '--to', salvaged), {
    status: 0,
    stdout: /^lost: key "ann" in table users\nSalvaged 7 keys into .*; 1 lost\./,
  })
  t.same(await contentsOf(salvaged), sound)
})
