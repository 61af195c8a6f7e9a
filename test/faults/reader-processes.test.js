import { fileURLToPath } from 'node:url'
import t from 'tap'
import { byForm, longOnly } from '../support/form.js'
import { runNode, startNode, until } from '../support/processes.js'
import { seedFor } from '../support/random.js'
import { scratch } from '../support/scratch.js'

const seed = seedFor(t)
const script = (name) => fileURLToPath(new URL(`../../scripts/${name}.js`, import.meta.url))
const lines = (child) => child.output.split('\n').slice(0, -1).map(Number)

t.test('readers see whole commits and right bytes while an owner cleans, shrinks, dies and returns', async (t) => {
  const directory = scratch()
  const options = JSON.stringify({ shards: 2, segmentSize: 64 * 1024, maxGarbage: 0.1 })
  const startWriter = () => startNode([script('endurance/writer'), directory, options, '50'])
  let writer = startWriter()
  await until(() => writer.output || writer.errors)
  const readers = byForm([1], [1, 2]).map((n) => startNode([script('endurance/reader'), directory, `${seed + n}`]))
  const anyFailed = () => [writer, ...readers].some((child) => child.exitCode !== null)
  const haveRun = (rounds, cleaned) =>
    anyFailed() || (lines(writer).at(-1) >= cleaned && readers.every((reader) => lines(reader).length >= rounds))

  await until(() => haveRun(byForm(5, 15), byForm(15, 150)))
  writer.kill('SIGKILL')
  t.equal((await writer.ended).stderr, '')
  writer = startWriter()
  await until(() => writer.output || writer.errors)
  const [rounds, cleaned] = [Math.max(...readers.map((reader) => lines(reader).length)), lines(writer)[0]]
  await until(() => haveRun(rounds + byForm(5, 15), cleaned + byForm(15, 150)))

  for (const child of [...readers, writer]) {
    child.stdin.end()
    const { status, stderr } = await child.ended
    t.same({ status, stderr }, { status: 0, stderr: '' })
  }
  for (const reader of readers) t.ok(new Set(lines(reader)).size > 3, 'the reader saw the store change')
})

t.test('a short endurance run holds', { skip: longOnly.skip || process.platform !== 'linux' }, async (t) => {
  const { status, stdout, stderr } = await runNode([script('endurance'), '0.04', `${seed}`])
  t.same({ status, stderr }, { status: 0, stderr: '' })
  t.match(stdout, /\d+ batches written/)
})
