// Follows docs/getting-started.md word for word, with the packed package. Needs bash, and npm's registry or cache.
import { existsSync, readFileSync } from 'node:fs'
import t from 'tap'
import { blocksOf } from '../support/manual.js'
import { pack, projectWith } from '../support/project.js'

t.setTimeout(10 * 60_000)

const PAGE = 'docs/getting-started.md'

t.test('from an empty directory to a shared cache, a daemon and a restored backup', async (t) => {
  const project = await projectWith([(await pack()).tarball, '--ignore-scripts'])
  const pidFile = project.path('cache/cleanerd.pid')
  t.teardown(() => existsSync(pidFile) && process.kill(Number(readFileSync(pidFile, 'utf8'))))
  project.write('cache.mjs', blocksOf(PAGE, 'js')[0])

  const outputs = []
  for (const commands of blocksOf(PAGE, 'sh')) outputs.push(await project.run('bash', '-e', '-c', commands))
  const [shared, daemon] = outputs
  const [, updates, sizeMiB] = /^(\d+)cache: ([\d.]+) MiB on disk/m.exec(shared).map(Number)
  t.equal(updates, 1000)
  t.ok(sizeMiB <= 32, `${sizeMiB} MiB is within the cap`)
  t.match(daemon, /^daemon +process \d+$/m)
  t.match(outputs.at(-1), /no damage\.\n1500$/)
})
