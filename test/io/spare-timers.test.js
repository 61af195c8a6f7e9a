import t from 'tap'
import { spareTimers } from '#src/io/spare-timers.js'
import { runNode } from '../support/processes.js'

const { setImmediate, setTimeout, clearTimeout, setInterval, clearInterval } = spareTimers

t.test('they fire in order, repeat, and can be cleared', async (t) => {
  const seen = []
  clearTimeout(setTimeout(() => seen.push('cleared'), 1))
  for (const name of ['first', 'second']) setImmediate(() => seen.push(name))
  await new Promise((resolve) => setImmediate(resolve))
  await new Promise((resolve) => {
    const timer = setInterval(() => seen.push('again') === 4 && (clearInterval(timer), resolve()), 1)
  })
  await new Promise((resolve) => setTimeout(resolve, 10))
  t.same(seen, ['first', 'second', 'again', 'again'])
})

t.test("each turn is one of the event loop's", async (t) => {
  let [ours, nodes] = [0, 0]
  const count = () => ours < 100 && (nodes++, globalThis.setImmediate(count))
  count()
  for (; ours < 100; ours++) await new Promise((resolve) => setImmediate(resolve))
  t.ok(nodes >= 99, `${nodes} turns`)
})

t.test('only a referenced one keeps the process alive', async (t) => {
  const source = `
    const { spareTimers: { setTimeout, setInterval } } = await import('#src/io/spare-timers.js')
    setInterval(() => {}, 1).unref()
    setTimeout(() => console.log('never'), 1e6).unref()
    setTimeout(() => console.log('waited'), 20)`
  const { stdout, status } = await runNode(['--input-type=module', '-e', source], { cwd: import.meta.dirname })
  t.same([stdout, status], ['waited\n', 0])
})
