import { existsSync } from 'node:fs'
import t from 'tap'
import { MiB, noise, openFiles } from '../support/files.js'
import { NbdClient, READ, WRITE } from '../support/nbd-client.js'
import { startNbd } from '../support/nbd-command.js'
import { runTool } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

t.test('nbd creates its disk, outlives a kill, grows it and never shrinks it', async (t) => {
  const [dir, socket] = [scratch(), scratch()]
  const args = [dir, '/vm/disk.img', '--socket', socket]
  const first = await startNbd(t, [...args, '--size', `${MiB - 511}`])
  t.equal(first.size, MiB, 'a disk has whole sectors')
  t.equal(first.uri, `nbd+unix:///?socket=${socket}`)
  await (await NbdClient.ready(socket)).ask(WRITE, 2 ** 20 - 2, Buffer.from('hi'))
  first.kill('SIGKILL')
  await first.ended

  t.match(await runTool(['nbd', ...args, '--size', '4k']), { status: 1, stderr: /would lose its end/ })
  const second = await startNbd(t, [...args, '--size', '2MiB'])
  t.equal(`${(await (await NbdClient.ready(socket)).ask(READ, 2 ** 20 - 2, 3)).data}`, 'hi\0')

  const beside = await startNbd(t, [dir, '/vm/disk.img', '--read-only', '--port', '0'])
  t.match(beside, { size: 2 ** 21, readOnly: true, uri: /^nbd:\/\/127\.0\.0\.1:\d+$/ })

  second.kill('SIGTERM')
  t.match(await second.ended, { status: 0, stderr: /^$/ })
  t.notOk(existsSync(socket))
})

t.test('a read-only disk stays as it was while its owner writes and cleans', async (t) => {
  const { fs, store, directory } = await openFiles(t, { segmentSize: 64 * 1024 })
  const socket = scratch()
  await fs.writeFile('/disk', noise(1, MiB))
  await startNbd(t, [directory, '/disk', '--read-only', '--socket', socket])
  for (const label of [2, 3]) {
    await fs.writeFile('/disk', noise(label, MiB))
    await store.clean()
  }
  t.ok(noise(1, MiB).equals((await (await NbdClient.ready(socket)).ask(READ, 0, MiB)).data))
})

t.test('wrong usage creates nothing', async (t) => {
  const dir = scratch()
  t.match(await runTool(['nbd', dir, '/disk', '--size', '1MiB']), { status: 2, stderr: /--socket/ })
  t.match(await runTool(['nbd', dir, '/disk', '--socket', scratch()]), { status: 2, stderr: /--size/ })
  t.match(await runTool(['nbd', dir, '/disk', '--port', '0', '--size', `${2 ** 53 - 511}`]), {
    status: 2,
    stderr: /8 PiB/,
  })
  t.notOk(existsSync(dir))
})
