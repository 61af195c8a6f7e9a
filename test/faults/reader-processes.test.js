import { fileURLToPath } from 'node:url'
import t from 'tap'
import { startNode, until } from '../support/processes.js'
import { seedFor } from '../support/random.js'
import { scratch } from '../support/scratch.js'

const PROGRAM = fileURLToPath(new URL('../support/numbered-batches.js', import.meta.url))
const lines = (child) => child.output.split('\n').slice(0, -1).map(Number)

t.test('readers see whole commits and right bytes while an owner cleans, shrinks, dies and returns', async (t) => {
  const [seed, directory] = [seedFor(t), scratch()]
  const start = (role, n = 0) => startNode([PROGRAM, role, directory], { env: { SEED: `${seed + n}` } })
  let writer = start('write')
  await until(() => writer.output || writer.errors)
  const readers = [start('read', 1), start('read', 2)]
  const anyFailed = () => [writer, ...readers].some((child) => child.exitCode !== null)
  const haveRun = (rounds, cleaned) =>
    anyFailed() || (lines(writer).at(-1) >= cleaned && readers.every((reader) => lines(reader).length >= rounds))

  await until(() => haveRun(30, 150))
  writer.kill('SIGKILL')
  t.equal((await writer.ended).stderr, '')
  writer = start('write')
  const rounds = Math.max(...readers.map((reader) => lines(reader).length))
  await until(() => haveRun(rounds + 40, 400))

  for (const child of [...readers, writer]) {
    child.stdin.end()
    const { status, stderr } = await child.ended
    t.same({ status, stderr }, { status: 0, stderr: '' })
  }
  for (const reader of readers) t.ok(new Set(lines(reader)).size > 5, 'the reader saw the store change')
})
