import { existsSync, readdirSync } from 'node:fs'
import t from 'tap'
import { open } from '#src/index.js'
import { runNode } from '../support/processes.js'
import { inCheckout } from '../support/project.js'
import { scratch } from '../support/scratch.js'

const MODEL = process.allowedNodeEnvironmentFlags.has('--permission') ? '--permission' : '--experimental-permission'

async function runAllowing(flags, directory, body) {
  const readable = [inCheckout('*'), `${directory}*`].map((path) => `--allow-fs-read=${path}`)
  const source = `import { open } from 'segstore'\nconst directory = process.argv[1]\n${body}`
  const args = [MODEL, ...readable, ...flags, '--no-warnings', '--input-type=module', '-e', source, directory]
  const { stdout, stderr } = await runNode(args, { cwd: inCheckout('') })
  return stdout + stderr
}

t.test('a reader needs only to read the store', async (t) => {
  const directory = `${scratch()}-${'d'.repeat(120)}`
  const store = await open(directory)
  t.teardown(() => store.close())
  await store.put('a', 'b')
  const body = `
    const store = await open(directory, { readOnly: true })
    for await (const [key, value] of store.entries()) console.log(key, String(value))
    await store.close()`
  t.equal(await runAllowing([], directory, body), 'a b\n')
})

t.test('a writer works where Node lets it sync, and else is told what is barred before it writes', async (t) => {
  const directory = scratch()
  const body = `
    const { fdatasyncSync } = await import('node:fs')
    try { fdatasyncSync(1000) } catch ({ code }) { console.log(code) }
    await open(directory).then((store) => store.close(), (error) => console.log(error.code, error.message))`
  const output = await runAllowing(['--allow-fs-write=*', '--allow-child-process'], directory, body)
  const maySync = output.startsWith('EBADF')
  t.match(output, maySync ? /^EBADF\n$/ : /\nSEGSTORE_IO .*permission model bars fdatasync.*readOnly/)
  t.equal(existsSync(directory) && readdirSync(directory).length > 0, maySync)
})
