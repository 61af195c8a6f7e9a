// Takes the branches of other systems on this one. Their kernels are stood in for at `open`, by flock.
import t from 'tap'
import { runNode } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

const skip = process.platform !== 'linux' && 'the other systems take their own branches'

/** Runs `body` where `process.platform` is `name`, and where `lockFlag` of `open` locks or fails with `heldCode`. */
async function runOn(name, { lockFlag = 0, heldCode }, body) {
  const source = `
    import fs from 'node:fs'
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
    const { socketAddress } = await import('#src/control/address.js')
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

t.test('Windows has one pipe for each directory, however it is spelt', { skip }, async (t) => {
  const body = `
    fs.mkdirSync(directory + '/a'), fs.mkdirSync(directory + '/A'), fs.symlinkSync('a', directory + '/link')
    return ['/a', '/link', '/A'].map((name) => socketAddress(directory + name).path)`
  const [plain, linked, other] = await runOn('win32', WINDOWS, body)
  t.match(plain, /^\\\\\.\\pipe\\segstore-[\da-f]{64}$/)
  t.equal(linked, plain)
  t.not(other, plain)
})

t.test('Windows waits for a program that has a file open, but not for ever', { skip }, async (t) => {
  const body = `
    return [3, Infinity].map((refusals) => {
      beforeOpen = () => { if (refusals-- > 0) throw refusal('EBUSY') }
      try { return realDisk.open(directory + '/file', 'create').sizeBytes() } catch ({ code }) { return code }
    })`
  t.same(await runOn('win32', WINDOWS, body), [0, 'EBUSY'])
})
