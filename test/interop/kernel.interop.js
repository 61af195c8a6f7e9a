// Bare devices, a real power cut and the kernel's NBD client, in QEMU. programs/in-guest.mjs has the steps.
import { randomBytes } from 'node:crypto'
import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { buildGuest } from '../support/guest.js'
import { inCheckout, succeed } from '../support/project.js'
import { scratch } from '../support/scratch.js'

t.setTimeout(20 * 60_000)

const MiB = 1024 * 1024
const work = scratch()
mkdirSync(work)

const stale = () => randomBytes(32 * MiB).fill(0, 0, MiB)
const partitioned = stale()
// One Linux partition, of 8 MiB from sector 2048.
partitioned.write('000000008300000000080000004000', 446, 'hex')
partitioned.write('55aa', 510, 'hex')
const disks = { data: Buffer.alloc(96 * MiB), first: stale(), second: stale(), formatted: stale(), partitioned }
for (const [name, bytes] of Object.entries(disks)) writeFileSync(join(work, name), bytes)
for (const name of ['data', 'formatted']) await succeed('/sbin/mkfs.ext4', ['-qF', '-E', 'nodiscard', join(work, name)])
const boot = await buildGuest(work, inCheckout('test/interop/programs/in-guest.mjs'))

const stepsIn = (output) => [...output.matchAll(/^passed: (.*?)\r?$/gm)].map(([, step]) => step)
let durable

t.test('until the power is cut, in the middle of a split', async (t) => {
  const guest = boot(Object.keys(disks), { life: 'first' })
  guest.stdout.on('data', () => /moving/.test(guest.output) && guest.kill('SIGKILL'))
  const { stdout, stderr, signal } = await guest.ended
  t.same(stepsIn(stdout), ['refusals', 'exclusive', 'nbd', 'wiping'], { stdout, stderr })
  t.equal(signal, 'SIGKILL')
  durable = [...stdout.matchAll(/durable (\d+)\./g)].at(-1)[1]
})

t.test('after it, with the devices under other names', async (t) => {
  const { stdout, stderr } = await boot(['data', 'formatted', 'first', 'second'], { life: 'second', durable }).ended
  t.same(stepsIn(stdout), ['check', 'recovery', 'nbd'], { stdout, stderr })
})
