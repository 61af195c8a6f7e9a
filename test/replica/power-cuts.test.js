// The traps of traps.test.js on the simulated disk. The power is cut at steps of the disk and of the bucket, and the
// machine starts again beside the bucket as it was then. CUTS=1000 tries every step.
import assert from 'node:assert/strict'
import t from 'tap'
import { logName } from '#src/replica/replica.js'
import { restore } from '#src/session/from-replica.js'
import { byForm } from '../support/form.js'
import { seeded, seedFor } from '../support/random.js'
import { contentsOf, KiB, NEVER, outage, putRemotely, Site, URL, warningsOf } from '../support/replicas.js'
import { SimulatedDisk } from '../support/simulated-disk.js'

const CUTS = Number(process.env.CUTS ?? byForm(3, 8))
const [HERE, DAY_MS] = ['/data/store', 86_400_000]
const [FENCED, TAKE_OVER] = [{ code: 'SEGSTORE_FENCED' }, { takeOver: true }]
const random = seeded(seedFor(t))
warningsOf(t)

class Machine {
  constructor(site = new Site(), disk = new SimulatedDisk(random.below(2 ** 31))) {
    Object.assign(this, { site, disk })
  }

  open = (options) => this.site.open(HERE, options, { disk: this.disk })
  writer = (replicate, options) => this.site.writer(HERE, replicate, options, { disk: this.disk })
  follower = () => this.open({ follow: { url: URL, interval: NEVER } })
  restore = (options) => restore(URL, HERE, options, { disk: this.disk, connect: this.site.connect })
  contents = () => this.open({ readOnly: true }).then(lastContentsOf)

  another() {
    const other = new Machine(this.site)
    other.disk.advance(this.disk.nowMs() - other.disk.nowMs())
    return other
  }

  async restored(options) {
    const other = this.another()
    await other.restore(options)
    return other.contents()
  }

  /** Gives machines as they start after cuts at random steps of `work`. Each has what `note` said at its cut. */
  async cutsDuring(work, note = () => undefined) {
    const { site, disk } = this
    const [cuts, { around }] = [[], site]
    let steps = 0
    const cut = () => {
      const at = steps < CUTS ? steps : random.below(steps + 1)
      steps++
      if (at >= CUTS) return
      cuts[at] = new Machine(Object.assign(new Site(), { objects: new Map(site.objects) }), disk.afterPowerCut())
      cuts[at].noted = note()
    }
    disk.onStep = ({ action }) => void (action !== 'read' && cut())
    site.around = (request, perform) => around(request, () => [perform(), cut()][0])
    await work()
    assert.ok(steps > 0)
    return cuts
  }
}

const lastContentsOf = (store) => contentsOf(store).finally(() => store.close().catch(() => {}))
const lettersOf = (contents) => Object.keys(contents).join('')
const unlessNoStore = (error) => assert.equal(error.code, 'SEGSTORE_NOT_A_STORE', error.message)

/** A machine that has sent these keys, each in an object of its own, and has closed its store. */
async function written(keys, machine = new Machine(), replicate = {}) {
  const store = await machine.writer(replicate)
  for (const key of keys) {
    machine.disk.advance(1000)
    await putRemotely(store, key)
  }
  await store.close()
  return machine
}

/** Its replica comes to have just what it has. */
async function checkCarriesOn(machine, replicate) {
  const store = await machine.writer(replicate)
  await putRemotely(store, 'z')
  const contents = await lastContentsOf(store)
  assert.deepEqual(await machine.restored(), contents)
  assert.deepEqual((await machine.site.survey({ verifies: true })).problems, [])
  return contents
}

t.test('a writer dies around its uploads, while replies are lost and the clock goes back', async () => {
  const machine = new Machine()
  let [sent, creates] = ['', 0]
  machine.site.around = ({ verb, name }, perform) => {
    if (verb !== 'create' || !name.startsWith('log/') || ++creates % 3 !== 0) return perform()
    perform()
    throw outage()
  }
  const work = async () => {
    const store = await machine.writer()
    for (const key of 'abcde') {
      machine.disk.advance(key === 'c' ? -DAY_MS : 1000)
      await putRemotely(store, key).catch(() => store.sync({ remote: true }))
      sent += key
    }
    await store.close()
  }
  for (const cut of await machine.cutsDuring(work, () => sent)) {
    const remote = lettersOf((await cut.restored().catch(unlessNoStore)) ?? {})
    const local = lettersOf(await checkCarriesOn(cut, { takeOver: random.chance(0.5) }))
    assert.ok(remote.startsWith(cut.noted) && local.startsWith(remote), `${cut.noted}, ${remote}, ${local}`)
    const replica = await cut.site.replica()
    const headers = await Promise.all((await replica.sequencesAfter(0)).map((sequence) => replica.header(sequence)))
    assert.ok(headers.every(({ timeMs }, at) => at === 0 || timeMs >= headers[at - 1].timeMs))
  }
})

t.test('a new machine dies as it takes over, and never writes an empty store over the replica', async () => {
  const heir = (await written('abc')).another()
  for (const cut of await heir.cutsDuring(async () => (await heir.writer(TAKE_OVER)).close())) {
    const plain = await cut.writer().catch((error) => assert.equal(error.code, FENCED.code, error.message))
    if (plain) assert.equal(lettersOf(await lastContentsOf(plain)), 'abc')
    assert.equal(lettersOf(await checkCarriesOn(cut, TAKE_OVER)), 'abcz')
  }
})

t.test('an older copy dies as it catches up', async () => {
  const machine = await written('ab')
  const old = new Machine(machine.site, machine.disk.afterPowerCut())
  await written('cd', machine)
  for (const cut of await old.cutsDuring(async () => (await old.writer(TAKE_OVER)).close()))
    assert.equal(lettersOf(await checkCarriesOn(cut, TAKE_OVER)), 'abcdz')
})

t.test('a restore that dies leaves no store or a whole one, which sends nothing', async () => {
  const laptop = (await written('abc')).another()
  for (const cut of await laptop.cutsDuring(laptop.restore)) {
    const names = cut.site.names('')
    if (!(await cut.contents().catch(unlessNoStore))) await cut.restore()
    const store = await cut.open()
    await store.put('p', 'play')
    assert.deepEqual([lettersOf(await lastContentsOf(store)), cut.site.names('')], ['abcp', names])
  }
  assert.equal(lettersOf(await new Machine(laptop.site, laptop.disk.afterPowerCut()).contents()), 'abc')
})

t.test('a restore that meets damage leaves no store, wherever it dies', async () => {
  const laptop = (await written('abc')).another()
  laptop.site.damage(3)
  for (const cut of await laptop.cutsDuring(() => assert.rejects(laptop.restore(), { code: 'SEGSTORE_CORRUPT' })))
    await assert.rejects(cut.contents(), { code: 'SEGSTORE_NOT_A_STORE' })
})

t.test('a writer that slept past retention dies as it is fenced, and keeps its own writes to itself', async () => {
  const sleeper = await written('a')
  const store = await sleeper.writer()
  await store.put('u', 'unsent', { sync: true })
  const heir = await written('b', sleeper.another(), TAKE_OVER)
  for (const key of 'cd') await written(key, (heir.disk.advance(8 * DAY_MS), heir))
  assert.ok(!heir.site.objects.has(logName(2)))
  for (const cut of await sleeper.cutsDuring(() => assert.rejects(store.close(), FENCED))) {
    await assert.rejects(cut.writer(), FENCED)
    await assert.rejects(cut.writer(TAKE_OVER), FENCED)
    assert.deepEqual([lettersOf(await cut.contents()), lettersOf(await cut.restored())], ['au', 'abcd'])
  }
})

t.test('a service that ignores If-None-Match is refused after a cut too', async () => {
  const machine = new Machine(Object.assign(new Site(), { ignoresConditions: true }))
  const refuses = (each) => assert.rejects(each.writer(), /ignores If-None-Match/)
  for (const cut of await machine.cutsDuring(() => refuses(machine))) {
    cut.site.ignoresConditions = true
    await refuses(cut)
    assert.deepEqual(cut.site.names('log/'), [])
  }
})

t.test('a writer dies as it takes a base and prunes, and the newest state stays', async () => {
  const machine = await written('ab')
  await written('c', (machine.disk.advance(8 * DAY_MS), machine))
  machine.disk.advance(8 * DAY_MS)
  for (const cut of await machine.cutsDuring(() => written('d', machine))) {
    assert.match(lettersOf(await cut.restored()), /^abcd?$/)
    cut.disk.advance(100 * DAY_MS)
    await checkCarriesOn(cut)
  }
  assert.ok(!machine.site.objects.has(logName(2)))
})

t.test('after an outage longer than history, the writer or a follower dies at the new base', async () => {
  const machine = new Machine()
  const store = await machine.writer({}, { maxBytes: 1024 * KiB })
  await putRemotely(store, 'a')
  const reader = machine.another()
  const follower = await reader.follower()
  machine.site.goDown()
  for (let i = 0; i < 200; i++) await store.put(`k${i % 10}`, `${i};`.repeat(1500))
  await store.sync()
  const contents = await contentsOf(store)
  machine.site.comeUp()
  for (const cut of await machine.cutsDuring(() => store.close())) {
    assert.deepEqual(await checkCarriesOn(cut), { ...contents, z: 'z' })
    assert.equal((await cut.site.survey()).spans.length, 2)
  }
  for (const cut of await reader.cutsDuring(() => follower.refresh().then(() => follower.close()))) {
    const shown = await cut.contents().catch(unlessNoStore)
    if (shown) assert.deepEqual(shown, 'k0' in shown ? contents : { a: 'a' })
    assert.deepEqual(await lastContentsOf(await cut.follower()), contents)
  }
})

t.test('a follower dies as it applies commits, shows whole ones, and can be promoted', async () => {
  const machine = new Machine()
  const [store, reader] = [await machine.writer(), machine.another()]
  const work = async () => {
    const follower = await reader.follower()
    for (const value of '123') {
      await store.batch(['x', 'y'].map((key) => ({ type: 'put', key, value })))
      await store.sync({ remote: true })
      await follower.refresh()
    }
    await follower.close()
  }
  for (const cut of await reader.cutsDuring(work)) {
    const { x, y } = (await cut.contents().catch(unlessNoStore)) ?? {}
    assert.equal(x, y)
    const sent = await cut.restored()
    if (random.chance(0.5)) assert.deepEqual(await lastContentsOf(await cut.follower()), sent)
    assert.deepEqual(await checkCarriesOn(cut, TAKE_OVER), { ...sent, z: 'z' })
  }
  await store.close()
})

t.test('a writer dies as it copies archived segments into a base, which then needs no archive', async () => {
  const machine = new Machine()
  const store = await machine.open({ archive: { url: 's3://shelf/archive', localBytes: 256 * KiB } })
  for (let i = 0; i < 40; i++) await store.put(`k${i}`, `${i};`.repeat(4000))
  const contents = await lastContentsOf(store)
  assert.ok(machine.site.names('segments/').length > 0)
  for (const cut of await machine.cutsDuring(() => written('z', machine))) {
    await checkCarriesOn(cut)
    for (const name of cut.site.names('segments/')) cut.site.objects.delete(name)
    assert.deepEqual(await cut.restored(), { ...contents, z: 'z' })
  }
})
