// The benchmarks verify what they read, so a tiny run shows that they still work. Nothing here is timed.
import t from 'tap'
import { runNode } from './support/processes.js'
import { inCheckout } from './support/project.js'

async function tableOf(t, script, flags) {
  const { status, stdout, stderr } = await runNode([inCheckout(`scripts/bench/${script}`), '--runs', '1', ...flags])
  t.equal(status, 0, 'status', { stderr })
  return stdout.split('\n').filter((line) => /^\| \w/.test(line))
}

const lacksFigure = (row) => !/^-?[\d.]+[kM]?$/.test(row.split('|')[2].trim())

t.test('every row of the comparison has a figure for segstore', { skip: process.platform !== 'linux' }, async (t) => {
  const flags = ['--stores', 'segstore', '--sizes', '500x100', '--seconds', '0.01', '--sequential-mib', '2']
  const rows = await tableOf(t, 'peers.js', flags)
  t.ok(rows.length > 30)
  t.same(rows.filter(lacksFigure), [])
})

t.test('every row of the scale benchmark has a figure', async (t) => {
  const rows = await tableOf(t, 'scale.js', ['--segments', '10', '--flood', '200'])
  t.equal(rows.length, 7)
  t.same(rows.filter(lacksFigure), [])
})

t.test('every row of the benchmark of many keys has a figure', async (t) => {
  const rows = await tableOf(t, 'keys.js', ['--stores', 'segstore', '--keys', '2000', '--seconds', '0.01'])
  t.ok(rows.length > 8)
  t.same(rows.filter(lacksFigure), [])
})

t.test('every row of the benchmark of single calls has a figure', async (t) => {
  const rows = await tableOf(t, 'single-calls.js', ['--stores', 'segstore', '--keys', '200', '--seconds', '0.01'])
  t.equal(rows.length, 8)
  t.same(rows.filter(lacksFigure), [])
})
