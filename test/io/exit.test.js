import { cpSync, readdirSync } from 'node:fs'
import t from 'tap'
import { open } from '#src/index.js'
import { sample } from '../support/form.js'
import { runNode } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

const write = (directory) =>
  `await (await (await import(${JSON.stringify(import.meta.resolve('segstore'))})).open(${JSON.stringify(directory)})).put('a', 'b')`
const inWorker = (source, then) => `
  import { Worker } from 'node:worker_threads'
  const source = ${JSON.stringify(`${source}; (await import('node:worker_threads')).parentPort.postMessage(0); setInterval(() => {}, 1000)`)}
  const worker = new Worker(source, { eval: true }).on('message', () => ${then})`

const ENDINGS = {
  'runs out of work': (source) => source,
  'calls process.exit': (source) => `${source}; process.exit(0)`,
  throws: (source) => `${source}; throw new Error('unplanned')`,
  'terminates the worker that has the store': (source) => inWorker(source, 'worker.terminate()'),
  'exits while a worker has the store': (source) => inWorker(source, 'process.exit(0)'),
}
t.jobs = 2

for (const [ending, program] of sample(Object.entries(ENDINGS), 3)) {
  t.test(`a process that ${ending} leaves a store that fs.cp can copy`, async (t) => {
    const [directory, copy] = [scratch(), scratch()]
    await runNode(['--input-type=module', '-e', program(write(directory))])
    t.notOk(readdirSync(directory, { withFileTypes: true }).some((entry) => entry.isSocket()))
    cpSync(directory, copy, { recursive: true })
    const store = await open(copy)
    t.equal(String(await store.get('a')), 'b')
    await store.close()
  })
}
