// A FileHandle of nodeFs does what one of node:fs does.
import { once } from 'node:events'
import host from 'node:fs'
import { text } from 'node:stream/consumers'
import t from 'tap'
import { nodeFs } from '#src/files/index.js'
import { open } from '#src/index.js'
import { scratch } from '../support/scratch.js'

const store = await open(scratch())
t.teardown(() => store.close())

async function writeAndClose(file, stream) {
  const closed = once(stream, 'close')
  for (const word of ['one ', 'two ', 'three']) stream.write(word)
  await file.close()
  await closed
  return stream.destroyed
}

const TRIALS = {
  'readFile heeds its signal': (file) => file.readFile({ signal: AbortSignal.abort() }),
  'a web stream gives the content': (file) => text(file.readableWebStream({ type: 'bytes' })),
  async "a web stream fills a reader's own buffer"(file) {
    const reader = file.readableWebStream({ type: 'bytes' }).getReader({ mode: 'byob' })
    const next = () => reader.read(new Uint8Array(3)).then(({ value, done }) => [[...value], done])
    return [await next(), await next(), await next()]
  },
  // Node 20 aborts if a handle is closed under an unread web stream of the default type.
  'there is one web stream': async (file) => [1, 2].map(() => file.readableWebStream({ type: 'bytes' })),
  'a closed handle has no web stream': (file) => file.close().then(() => file.readableWebStream()),
  'close writes what a stream has taken': (file) => writeAndClose(file, file.createWriteStream()),
  'also one that was given the handle': (file, fs) => writeAndClose(file, fs.createWriteStream(null, { fd: file })),
  async 'close ends a read stream'(file) {
    const stream = file.createReadStream({ autoClose: false })
    await file.close()
    return stream.destroyed
  },
  async 'a stream that ends closes the handle'(file) {
    const stream = file.createReadStream()
    await once(stream.resume(), 'close')
    return file.fd
  },
}

for (const [name, trial] of Object.entries(TRIALS)) {
  t.test(name, async (t) => {
    const run = async (fs, path) => {
      await fs.promises.writeFile(path, 'hello')
      const file = await fs.promises.open(path, 'r+')
      const outcome = await trial(file, fs).catch(({ code }) => ({ code }))
      await file.close()
      return [outcome, await fs.promises.readFile(path, 'utf8')]
    }
    t.same(await run(nodeFs(store), '/file'), await run(host, scratch()))
  })
}

t.test('close does not wait for a stream that has failed', async (t) => {
  const file = await nodeFs(store).promises.open('/file', 'r')
  const stream = file.createWriteStream({ autoClose: false })
  stream.write('refused')
  t.match(await once(stream, 'error'), [{ code: 'EBADF' }])
  await file.close()
  t.ok(stream.destroyed)
})
