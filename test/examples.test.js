import { mkdirSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { longOnly, sample } from './support/form.js'
import { runNode } from './support/processes.js'
import { inCheckout } from './support/project.js'
import { scratch } from './support/scratch.js'

const EXPECTED = {
  'blob-store.js': /^600 blobs take [5-7]\d MiB\n60 intact blobs take [1-3]?\d MiB\n$/,
  'cluster-cache.js': /^(\/a was render number 1\n){2}\/b .* 2\n\/a .* 1\n\/b .* 2\n\/c .* 3\n$/,
  'disk-cache.js': /^\d{3} of 1000 pages are kept in ([12]\d|3[0-2]) MiB\n50 of the last 50 were hits\n$/,
  'job-queue.js':
    /^gave up on nobody.*\nsent to ada at attempt 1\nsent to edsger at attempt 1\nsent to grace at attempt 2\n7 attempts, 0 jobs left\n$/,
  'shop.js': /^ada@example.com belongs to ada\norders 3, 2\norders 1\n3750 cents in all\nada is Lovelace\n$/,
}

for (const name of sample(readdirSync(inCheckout('docs/examples')), 2, 3)) {
  t.test(name, async (t) => {
    const { status, stdout, stderr } = await runNode([inCheckout(`docs/examples/${name}`), scratch()])
    t.same({ status, stderr }, { status: 0, stderr: '' })
    t.ok(EXPECTED[name].test(stdout), 'output', { stdout })
  })
}

t.test('the job queue ends though a worker starts after the last job', longOnly, async (t) => {
  const delay = `while (process.argv.includes('second') && process.connected) await new Promise((go) => setTimeout(go, 10))`
  const program = [
    '--import',
    `data:text/javascript,${encodeURIComponent(delay)}`,
    inCheckout('docs/examples/job-queue.js'),
  ]
  t.match(await runNode([...program, scratch()], { timeout: 60_000 }), { status: 0, stdout: EXPECTED['job-queue.js'] })
})

t.test('the demo', longOnly, async (t) => {
  const source = scratch()
  mkdirSync(join(source, 'nested'), { recursive: true })
  for (let i = 0; i < 400; i++)
    writeFileSync(join(source, i % 2 ? 'nested' : '', `${i}`), Buffer.alloc(i * 200, `${i} `))
  const { status, stdout, stderr } = await runNode([inCheckout('scripts/demo.js'), source])
  t.equal(status, 0, 'status', { stderr })
  t.match(stdout, 'All 100 remaining files match')
  const [, before, after] = /On disk: ([\d.]+) MiB before, ([\d.]+) MiB after/.exec(stdout).map(Number)
  t.ok(after < before, `${before} MiB became ${after}`)

  t.match(await runNode([inCheckout('scripts/demo.js'), scratch()]), { status: 1, stderr: /^demo: ENOENT/ })
})
