// Takes the branches of other systems on this one. Their kernels are stood in for at `open`, by flock.
import t from 'tap'
import { runNode } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

const skip = process.platform !== 'linux' && 'the other systems take their own branches'

/** Runs `body` where `process.platform` is `name`, and where `lockFlag` of `open` locks or fails with `heldCode`. */
async function runOn(name, { lockFlag = 0, heldCode }, body) {
  const source = `
    import fs from 'node:fs'
    import net from 'node:net'
    import { syncBuiltinESMExports } from 'node:module'
    import { flockSync } from 'fs-ext'
    const directory = ${JSON.stringify(scratch())}
    const refusal = (code) => Object.assign(new Error(code), { code, syscall: 'open' })
    const realOpen = fs.openSync
    const opened = []
    let beforeOpen = () => {}
    fs.openSync = (path, flags, mode) => {
      beforeOpen(path)
      if (String(path).startsWith(directory)) opened.push([path.slice(directory.length), flags])
      const descriptor = realOpen(path, typeof flags === 'number' ? flags & ~0x10000024 : flags, mode)
      try {
        if (flags & ${lockFlag}) flockSync(descriptor, 'exnb')
        return descriptor
      } catch {
        fs.closeSync(descriptor)
        throw refusal('${heldCode}')
      }
    }
    syncBuiltinESMExports()
    Object.defineProperty(process, 'platform', { value: '${name}' })
    const { open } = await import('#src/index.js')
    const { realDisk } = await import('#src/io/real-disk.js')
    const { ControlClient } = await import('#src/control/client.js')
    fs.mkdirSync(directory)
    const lockTwice = async () => [await realDisk.tryLock(directory), await realDisk.tryLock(directory)].map(Boolean)
    console.log(JSON.stringify(await (async () => { ${body} })()))`
  const { stdout, stderr } = await runNode(['--input-type=module', '-e', source], { cwd: import.meta.dirname })
  return stdout ? JSON.parse(stdout) : stderr
}

const MACOS = { lockFlag: 0x20, heldCode: 'EAGAIN' }
const WINDOWS = { lockFlag: 0x1000_0000, heldCode: 'EBUSY' }
t.jobs = 2

t.test('macOS locks the directory and the file as it opens them, without waiting', { skip }, async (t) => {
  const body = `return [await lockTwice(), [...new Set(opened.map(([name, flags]) => name + ' ' + (flags & 0x24)))]]`
  t.same(await runOn('darwin', MACOS, body), [
    [true, false],
    [' 36', '/owner 36'],
  ])
})

t.test('macOS reaches an owner in a deep directory, and sees its files removed', { skip }, async (t) => {
  const body = `
    const deep = directory + '/' + 'd'.repeat(150)
    const store = await open(deep)
    const socket = fs.statSync(deep + '/control.sock').isSocket()
    const { connect } = await import('#src/cleaner.js')
    await (await connect(deep)).close()
    const second = await open(deep).catch(({ code }) => code)
    await store.close()
    const file = realDisk.open(deep + '/file', 'create')
    const linked = [file.isLinked(), realDisk.remove(deep + '/file'), file.isLinked()]
    return [socket, second, fs.existsSync(deep + '/control.sock'), linked]`
  t.same(await runOn('darwin', MACOS, body), [true, 'SEGSTORE_LOCKED', false, [true, null, false]])
})

t.test('a runtime that ignores the flag is found out', { skip }, async (t) => {
  t.same(await runOn('darwin', {}, 'return lockTwice()'), [true, false], 'and flock takes over')
  t.match(await runOn('win32', {}, 'return lockTwice().catch(({ message }) => message)'), /granted twice.*readOnly/)
})

t.test('Windows locks a file of its own, and never opens a directory', { skip }, async (t) => {
  const body = `
    await realDisk.syncDirectory(directory + '/missing')
    return [await lockTwice(), [...new Set(opened.map(([name]) => name))]]`
  t.same(await runOn('win32', WINDOWS, body), [[true, false], ['/owner.lock']])
})

/** Here, the name of a pipe makes a socket in the working directory. */
const WITH_PIPES = `
  process.chdir(directory)
  const pipeFile = directory + '/store/control.sock'
  const readPipe = () => fs.readFileSync(pipeFile, 'utf8').trim().split(' ')`

t.test('on Windows each owner has a pipe and secrets of its own, which go with it', { skip }, async (t) => {
  const body = `${WITH_PIPES}
    const lives = []
    while (lives.length < 2) {
      const owner = await open('store', { shared: true })
      const client = await open('store', { shared: true })
      await client.put('lives', String(lives.length))
      await client.close()
      lives.push({ words: readPipe(), value: String(await owner.get('lives')) })
      await owner.close()
    }
    return [lives, fs.existsSync(pipeFile), await ControlClient.connect('store')]`
  const [lives, isLeft, client] = await runOn('win32', WINDOWS, body)
  t.match(lives, [{ value: '0' }, { value: '1' }])
  t.match(lives[0].words[0], /^\\\\\.\\pipe\\segstore-[\da-f]{32}$/)
  t.equal(new Set(lives.flatMap(({ words }) => words)).size, 6)
  t.same([isLeft, client], [false, null])
})

t.test('on Windows an owner says nothing to a client without the secret', { skip }, async (t) => {
  const body = `${WITH_PIPES}
    const owner = await open('store')
    const [name, clientSecret, ownerSecret] = readPipe()
    const answerTo = async (text) => (await net.connect(name).end(text).toArray()).join('')
    return [await answerTo('0'.repeat(32)), await answerTo('0'), (await answerTo(clientSecret)) === ownerSecret]`
  t.same(await runOn('win32', WINDOWS, body), ['', '', true])
})

t.test(
  "on Windows another program on a dead owner's pipe gets no request, and keeps no one out",
  { skip },
  async (t) => {
    const body = `${WITH_PIPES}
    const dead = await open('store')
    const [text, [name, clientSecret]] = [fs.readFileSync(pipeFile), readPipe()]
    await dead.close()
    fs.writeFileSync(pipeFile, text)
    let [heard, echoes] = ['', false]
    const listen = (socket) => socket.on('error', () => {}).on('data', (chunk) => (heard += chunk) && echoes && socket.write(chunk))
    const other = net.createServer(listen).listen(name)
    const silent = await ControlClient.connect('store', { timeoutMs: 50 })
    echoes = true
    const store = await open('store', { shared: true })
    await store.put('key', 'value')
    other.close()
    return [silent, heard.replaceAll(clientSecret, ''), readPipe()[0] === name]`
    t.same(await runOn('win32', WINDOWS, body), [null, '', false])
  },
)

t.test('Windows waits for a program that has a file open, but not for ever', { skip }, async (t) => {
  const body = `
    return [3, Infinity].map((refusals) => {
      beforeOpen = () => { if (refusals-- > 0) throw refusal('EBUSY') }
      try { return realDisk.open(directory + '/file', 'create').sizeBytes() } catch ({ code }) { return code }
    })`
  t.same(await runOn('win32', WINDOWS, body), [0, 'EBUSY'])
})

t.test('Windows may give stat and fstat different volumes', { skip }, async (t) => {
  const body = `
    process.chdir(directory)
    const [{ statSync }, volume] = [fs, String(fs.statSync('.').dev)]
    const seen = []
    for (const dev of [0n, 2n ** 40n]) {
      fs.statSync = (path, options) => {
        const stats = statSync(path, options)
        return stats && options?.bigint ? Object.assign(stats, { dev }) : stats
      }
      syncBuiltinESMExports()
      await (await open('store')).close()
      const file = realDisk.open('store/owner', 'read')
      seen.push(file.isAt('store/owner'), file.isAt('store/shard-000'))
      if (dev === 0n) seen.push(realDisk.describe('store').volume === volume)
    }
    return seen`
  t.same(await runOn('win32', WINDOWS, body), [true, false, true, true, false])
})

t.test('files whose numbers differ only beyond 53 bits are told apart', { skip }, async (t) => {
  const body = `
    for (const name of ['/store', '/other']) fs.mkdirSync(directory + name)
    for (const name of ['statSync', 'lstatSync']) {
      const real = fs[name]
      fs[name] = (path, options) => {
        const ino = 2n ** 60n + BigInt(['store', 'other'].findIndex((end) => String(path).endsWith(end)))
        return Object.assign(real(path, options), { ino: options?.bigint ? ino : Number(ino) })
      }
    }
    syncBuiltinESMExports()
    const { survey } = await import('#src/files/copy-in.js')
    return survey(directory, directory + '/store').plan.map(({ below }) => below)`
  t.same(await runOn('win32', WINDOWS, body), ['', '/other'])
})

t.test('Windows renames once a program has let go of the file', { skip }, async (t) => {
  const body = `
    process.chdir(directory)
    const { copyStore } = await import('#src/tools/copy.js')
    const { copyOut } = await import('#src/files/copy-out.js')
    const { files } = await import('#src/files/index.js')
    const { volumeOf } = await import('#src/files/volume.js')
    const { sessionOf } = await import('#src/api/store.js')
    const store = await open('store')
    await files(store).writeFile('/file', 'text')
    await store.close()
    const [{ renameSync }, refused] = [fs, new Set()]
    fs.renameSync = (from, to) => {
      if (refused.has(from)) return renameSync(from, to)
      refused.add(from)
      throw refusal('EPERM')
    }
    syncBuiltinESMExports()
    await copyStore('store', 'copy')
    await copyOut(volumeOf(sessionOf(await open('copy')).engine), '/file', 'file', {})
    return fs.readFileSync('file', 'utf8')`
  t.equal(await runOn('win32', WINDOWS, body), 'text')
})

t.test("Windows trims the daemon's log, though it truncates no file that is open to append", { skip }, async (t) => {
  const body = `
    const { ftruncateSync } = fs
    fs.ftruncateSync = (...args) => {
      if (opened.at(-1)[1] & fs.constants.O_APPEND) throw refusal('EPERM')
      ftruncateSync(...args)
    }
    syncBuiltinESMExports()
    const { Log } = await import(new URL('../daemon/log.js', import.meta.resolve('#src/index.js')))
    const log = Object.assign(new Log(directory, { debugLevel: 0 }), { mayWriteInStore: true })
    for (let n = 0; n < 1000; n++) log.write('info', 'test', 'line ' + n)
    return fs.readFileSync(directory + '/cleanerd.log', 'utf8').trim().split('\\n').map((line) => +line.split(' ').at(-1))`
  const numbers = await runOn('win32', WINDOWS, body)
  t.ok(numbers.length > 100 && numbers.length < 1000)
  t.same(
    numbers,
    numbers.map((_, at) => 1000 - numbers.length + at),
  )
})
