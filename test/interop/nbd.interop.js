// Real clients against the real command. Needs fio, qemu-utils and libnbd-bin.
import { readFileSync, writeFileSync } from 'node:fs'
import t from 'tap'
import { MiB, noise } from '../support/files.js'
import { startNbd } from '../support/nbd-command.js'
import { runTool, startProgram } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

async function run(program, ...args) {
  const { status, stdout, stderr } = await startProgram(program, args, { input: '' }).ended
  if (status !== 0) throw new Error(`${program} ended with ${status}: ${stdout}${stderr}`)
  return stdout
}

const qemuIo = (uri, ...commands) => run('qemu-io', '-f', 'raw', uri, ...commands.flatMap((each) => ['-c', each]))
const diskAt = (dir) => [dir, '/disk.img', '--size', '32MiB', '--socket', `${dir}.sock`]

t.test('nbdinfo lists the export and its abilities, over TCP', async (t) => {
  const { uri } = await startNbd(t, [scratch(), '/disk.img', '--size', '32MiB', '--port', '0'])
  const { protocol, exports } = JSON.parse(await run('nbdinfo', '--list', '--json', uri))
  t.equal(protocol, 'newstyle-fixed')
  const abilities = { can_flush: true, can_fua: true, can_trim: true, can_zero: true, can_multi_conn: true }
  t.match(exports, [{ 'export-name': '/disk.img', 'export-size': 32 * MiB, ...abilities }])
})

t.test('fio verifies random writes of mixed sizes', async (t) => {
  const { uri } = await startNbd(t, diskAt(scratch()))
  const job = '--name=verify --ioengine=nbd --rw=randwrite --bsrange=512-64k --size=32M --loops=3 --iodepth=16'
  const checks = '--verify=crc32c --verify_state_save=0 --output-format=json'
  const output = await run('fio', ...`${job} ${checks}`.split(' '), `--uri=${uri}`)
  const [result] = JSON.parse(output.slice(output.indexOf('{'))).jobs
  t.equal(result.error, 0)
  t.ok(result.read.io_bytes >= 32 * MiB)
})

t.test('qemu-io writes, zeroes and discards off the block grid', async (t) => {
  const dir = scratch()
  const { uri } = await startNbd(t, diskAt(dir))
  const storedBytes = async () =>
    JSON.parse((await runTool(['fs', 'stat', dir, '/disk.img', '--json'])).stdout).storedBytes
  await qemuIo(uri, 'write -P 7 1001 70001', 'write -z 5000 9000', 'write -f -P 9 1M 8M', 'flush')
  await qemuIo(uri, 'read -P 7 1001 3999', 'read -P 0 5000 9000', 'read -P 7 14000 57002', 'read -P 9 1M 8M')
  const before = await storedBytes()
  await qemuIo(uri, 'discard 1M 4M', 'write -z -u 5M 4M', 'read -P 0 1M 8M')
  t.equal(before - (await storedBytes()), 8 * MiB)
  await t.rejects(qemuIo(uri, 'read -P 8 1001 10'), /verification failed/, 'qemu-io does notice wrong bytes')
})

t.test('QEMU reads and writes the last sector of a disk of any size', async (t) => {
  for (const size of ['1', '1.1GiB', `${2 ** 32 + 1}`, `${2 ** 53 - 512}`]) {
    const dir = scratch()
    const disk = await startNbd(t, [dir, '/disk.img', '--size', size, '--socket', `${dir}.sock`])
    const last = `${disk.size - 512} 512`
    await qemuIo(disk.uri, `read -P 0 ${last}`, `write -P 7 ${last}`, `read -P 7 ${last}`, `write -z ${last}`)
    t.equal(JSON.parse(await run('qemu-img', 'info', '--output=json', disk.uri))['virtual-size'], disk.size, size)
  }
})

t.test('QEMU copies a file whose size is odd, and a disk of 1 TiB without reading its holes', async (t) => {
  const [dir, image, copy] = [scratch(), scratch(), scratch()]
  writeFileSync(image, noise(1, 70_001))
  await runTool(['fs', 'put', dir, image, '/odd.img'])
  const odd = await startNbd(t, [dir, '/odd.img', '--read-only', '--socket', `${dir}.odd`])
  await run('qemu-img', 'convert', '-f', 'raw', '-O', 'raw', odd.uri, copy)
  t.ok(readFileSync(copy).equals(Buffer.concat([noise(1, 70_001)], 70_144)))

  const { uri } = await startNbd(t, [dir, '/large.img', '--size', `${2 ** 40}`, '--socket', `${dir}.sock`])
  await qemuIo(uri, 'write -P 1 5G 20M', 'write -P 2 1000G 4k')
  const stored = JSON.parse(await run('qemu-img', 'map', '--output=json', '-f', 'raw', uri)).filter(({ data }) => data)
  t.same(
    stored.map(({ start, length }) => [start / 2 ** 30, length]),
    [
      [5, 20 * MiB],
      [1000, 4096],
    ],
  )
  await run('qemu-img', 'convert', '-f', 'raw', '-O', 'qcow2', uri, copy)
  t.match(await run('qemu-img', 'compare', '-f', 'raw', '-F', 'qcow2', uri, copy), /identical/)
})

t.test('what nbdcopy wrote outlives a kill, and a read-only export keeps it so', async (t) => {
  const [dir, image, copy] = [scratch(), scratch(), scratch()]
  writeFileSync(image, noise(1, 32 * MiB).fill(0, 3 * MiB + 17, 20 * MiB))
  const first = await startNbd(t, diskAt(dir))
  await run('nbdcopy', '--flush', image, first.uri)
  first.kill('SIGKILL')
  await first.ended
  const { uri } = await startNbd(t, [...diskAt(dir), '--read-only'])
  await t.rejects(run('nbdcopy', image, uri), /read-only/)
  await run('nbdcopy', uri, copy)
  t.ok(readFileSync(copy).equals(readFileSync(image)))
  t.match(await runTool(['check', dir]), { status: 0 })
})
