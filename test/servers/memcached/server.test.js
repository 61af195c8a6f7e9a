import assert from 'node:assert/strict'
import { once } from 'node:events'
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { longOnly } from '../../support/form.js'
import { serve } from '../../support/memcached-rig.js'
import { storage } from '../../support/memcached.js'
import { until } from '../../support/processes.js'
import { seeded, seedFor } from '../../support/random.js'
import { budgetOf, mostInOneTurn } from '../../support/turns.js'

const MIB = 2 ** 20
const DAY_SECONDS = 86_400

t.test('storage commands', async (t) => {
  const { client } = await serve(t)
  for (const command of ['replace', 'append', 'prepend']) t.equal(await client.store(command, 'a', 'x'), 'NOT_STORED')
  t.equal(await client.store('add', 'a', 'first'), 'STORED')
  t.equal(await client.store('add', 'a', 'second'), 'NOT_STORED')
  t.equal(await client.store('replace', 'a', 'mid', { flags: 2 ** 32 - 1 }), 'STORED')
  t.equal(await client.store('append', 'a', '>', { flags: 1, exptime: -1 }), 'STORED')
  t.equal(await client.store('prepend', 'a', '<', { flags: 2 }), 'STORED')
  t.match(await client.retrieve('get a'), [{ data: '<mid>', flags: 2 ** 32 - 1, cas: undefined }])
  t.equal(await client.ask('delete a'), 'DELETED')
  t.equal(await client.ask('delete a'), 'NOT_FOUND')
})

t.test('keys and data are bytes', async (t) => {
  const { client } = await serve(t)
  const everyByte = String.fromCharCode(...Array(256).keys())
  const items = { '\xe9': everyByte, '\xc3\xa9': '\r\nEND\r\n', ['k'.repeat(250)]: '', big: 'x'.repeat(MIB) }
  for (const [key, data] of Object.entries(items)) await client.store('set', key, data)
  const found = await client.retrieve(`get missing ${Object.keys(items).join(' ')}`)
  t.same(Object.fromEntries(found.map(({ key, data }) => [key, data])), items)
})

t.test('incr wraps at 64 bits and decr stops at zero', async (t) => {
  const { client, wait } = await serve(t)
  t.equal(await client.ask('incr n 1'), 'NOT_FOUND')
  await client.store('set', 'n', '9 ', { flags: 7, exptime: 10 })
  t.equal(await client.ask('incr n 18446744073709551606'), '18446744073709551615')
  t.equal(await client.ask('incr n 3'), '2')
  t.equal(await client.ask('decr n 5'), '0')
  t.match(await client.retrieve('get n'), [{ data: '0', flags: 7 }])
  wait(10)
  t.equal(await client.get('n'), undefined, 'the expiry was kept')
  for (const data of ['', 'ten', '-1', '1.5', '1\xa0', '18446744073709551616']) {
    await client.store('set', 'n', data)
    t.match(await client.ask('incr n 1'), /^CLIENT_ERROR cannot increment/, `"${data}"`)
  }
})

t.test('expiry is relative up to 30 days, and absolute beyond', async (t) => {
  const { client, wait, unixTime } = await serve(t)
  const month = 30 * DAY_SECONDS
  const exptimes = { never: 0, soon: 5, month, dated: unixTime() + 60, past: month + 1, negative: -1 }
  for (const [key, exptime] of Object.entries(exptimes)) {
    await client.store('set', key, 'old')
    t.equal(await client.store('set', key, 'new', { exptime }), 'STORED')
  }
  const left = async () => (await client.retrieve(`get ${Object.keys(exptimes).join(' ')}`)).map(({ key }) => key)
  t.same(await left(), ['never', 'soon', 'month', 'dated'])
  wait(5)
  t.same(await left(), ['never', 'month', 'dated'])
  t.equal(await client.ask('touch soon 100'), 'NOT_FOUND')
  wait(55)
  t.same(await left(), ['never', 'month'])
  t.equal(await client.ask('touch month 0'), 'TOUCHED')
  t.match(await client.retrieve('gat 1 never missing'), [{ data: 'new' }])
  wait(month)
  t.same(await left(), ['month'])
  t.equal(await client.store('add', 'soon', 'again'), 'STORED')
})

t.test('a cas value changes with the data, and with nothing else', async (t) => {
  const rig = await serve(t, {}, { cleaner: 'external' })
  let { client } = rig
  t.equal(await client.store('cas', 'a', '1', { tail: '1' }), 'NOT_FOUND')
  await client.store('set', 'a', '1')
  await client.store('set', 'untouched', '1')
  const [cas, untouched] = [await client.casOf('a'), await client.casOf('untouched')]
  await client.ask('touch a 100')
  t.equal((await client.retrieve('gats 200 a'))[0].cas, cas)

  for (let i = 0; i < 100; i++) await client.store('set', 'filler', 'x'.repeat(8000))
  await rig.session.clean({})
  t.ok(rig.session.engine.stats().movedBytes > 0, 'the cleaner moved the items')
  client = await rig.restart()
  t.equal(await client.casOf('untouched'), untouched)
  t.equal(await client.store('cas', 'a', '2', { tail: cas }), 'STORED')
  t.equal(await client.store('cas', 'a', '3', { tail: cas }), 'EXISTS')

  const seen = new Set([cas, await client.casOf('a')])
  const changes = ['incr a 0\r\n', storage('append', 'a', ''), storage('set', 'a', '2')]
  for (const change of changes) {
    await client.send(`touch a 300 noreply\r\n${change}`).line()
    seen.add(await client.casOf('a'))
  }
  t.equal(seen.size, 2 + changes.length)
})

t.test('clients that race lose no update', async (t) => {
  const { client, connect } = await serve(t)
  await client.store('set', 'by-cas', '0')
  await client.store('set', 'by-incr', '0')
  const race = async () => {
    const racer = await connect()
    for (let won = 0; won < 20;) {
      const [{ data, cas }] = await racer.retrieve('gets by-cas')
      if ((await racer.store('cas', 'by-cas', `${Number(data) + 1}`, { tail: cas })) === 'STORED') won++
    }
    await racer.send('incr by-incr 1 noreply\r\n'.repeat(20)).ask('version')
  }
  await Promise.all(Array.from({ length: 5 }, race))
  t.same([await client.get('by-cas'), await client.get('by-incr')], ['100', '100'])
})

t.test('a pipeline is answered as if its commands came one by one', async (t) => {
  const { client } = await serve(t)
  const [random, model] = [seeded(seedFor(t)), new Map()]
  let [sent, expected] = ['', '']
  for (let i = 0; i < 4000; i++) {
    const key = `k${random.below(8)}`
    const [old, data, tail] = [model.get(key), `${random.below(1000)}`, random.pick(['', 'noreply'])]
    const command = random.pick(['set', 'set', 'add', 'append', 'delete', 'get', 'get'])
    if (command === 'get') {
      sent += `get ${key}\r\n`
      expected += `${old === undefined ? '' : `VALUE ${key} 0 ${old.length}\r\n${old}\r\n`}END\r\n`
    } else if (command === 'delete') {
      sent += `delete ${key} ${tail}\r\n`
      if (!tail) expected += old === undefined ? 'NOT_FOUND\r\n' : 'DELETED\r\n'
      model.delete(key)
    } else {
      const stores = command === 'set' || (command === 'add') === (old === undefined)
      sent += storage(command, key, data, { tail })
      if (!tail) expected += stores ? 'STORED\r\n' : 'NOT_STORED\r\n'
      if (stores) model.set(key, command === 'append' ? old + data : data)
    }
  }
  client.socket.end(sent)
  t.equal(await client.rest(), expected, 'also after the client has ended its side')
})

t.test('quit ends the connection after the replies before it', async (t) => {
  const { client, connect } = await serve(t)
  t.equal(await client.send(`${storage('set', 'a', '1')}quit\r\ndelete a\r\n`).rest(), 'STORED\r\n')
  t.equal(await (await connect()).get('a'), '1')
})

t.test('flush_all', async (t) => {
  const rig = await serve(t)
  let { client } = rig
  await rig.session.engine.write((writer) => writer.put('', 'mine', 'kept'))
  client.send(`${storage('set', 'a', '1')}flush_all\r\n${storage('set', 'b', '2')}`)
  t.same([await client.line(), await client.line(), await client.line()], ['STORED', 'OK', 'STORED'])
  t.same([await client.get('a'), await client.get('b')], [undefined, '2'])
  t.equal(String(rig.session.engine.get('', 'mine')), 'kept', 'other tables are left alone')

  t.equal(await client.ask('flush_all 10'), 'OK')
  rig.wait(9)
  await client.store('set', 'c', '3')
  t.equal((await client.stats()).curr_items, 2)
  client = await rig.restart()
  t.equal(await client.get('b'), '2')
  rig.wait(1)
  await client.store('set', 'd', '4')
  t.match(await client.retrieve('get b c d'), { length: 1, 0: { key: 'd' } }, 'a delayed one outlasts a restart')
  client = await rig.restart()
  t.equal(await client.get('d'), '4', 'and happens once')
})

t.test('stats', async (t) => {
  const { client } = await serve(t, { maxValueBytes: 50 })
  await client.store('set', 'a', '1')
  await client.store('add', 'a', '1')
  await client.retrieve('get a b c')
  await client.ask('incr a 1')
  await client.ask('touch b 1')
  const counts = { cmd_set: 2, total_items: 1, cmd_get: 3, get_hits: 1, get_misses: 2, incr_hits: 1, touch_misses: 1 }
  t.has(await client.stats(), { ...counts, pid: process.pid, curr_items: 1, curr_connections: 1 })
  t.equal(await client.ask('stats reset'), 'RESET')
  t.has(await client.stats(), { cmd_get: 0, curr_items: 1 })
  t.has(await client.stats('settings'), { item_size_max: 50 })
  t.equal(await client.ask('stats nonsense'), 'ERROR')
})

t.test('a value over the limit is refused, and the connection goes on', async (t) => {
  const { client } = await serve(t, { maxValueBytes: 10 })
  const tooLarge = 'SERVER_ERROR object too large for cache'
  t.equal(await client.store('set', 'a', '0123456789'), 'STORED')
  t.equal(await client.store('append', 'a', 'x'), tooLarge)
  t.equal(await client.store('replace', 'a', 'x'.repeat(11)), tooLarge)
  t.equal(await client.get('a'), '0123456789')
  t.equal(await client.store('set', 'a', 'x'.repeat(3 * MIB)), tooLarge)
  t.equal(await client.get('a'), undefined, 'a failed set leaves no stale item')
})

t.test('a set that finds no room leaves no stale item', async (t) => {
  const { client } = await serve(t, {}, { maxBytes: MIB })
  await client.store('set', 'a', 'old')
  t.equal(await client.store('set', 'a', 'x'.repeat(MIB)), 'SERVER_ERROR out of memory storing object')
  t.equal(await client.get('a'), undefined)
})

t.test('a refused set does not undo or outlive the changes after it', async (t) => {
  const { client } = await serve(t, {}, { maxBytes: MIB })
  const refused = (key) => storage('set', key, 'old') + storage('set', key, 'x'.repeat(MIB), { tail: 'noreply' })
  client.send(refused('a') + storage('set', 'a', 'new') + refused('b') + storage('append', 'b', '+'))
  client.send(`${refused('c')}${storage('add', 'c', 'new')}get a b c\r\nquit\r\n`)
  const replies = 'STORED,STORED,STORED,NOT_STORED,STORED,STORED,VALUE a 0 3,new,VALUE c 0 3,new,END,'
  t.equal(await client.rest(), replies.replaceAll(',', '\r\n'))
})

t.test('a client that is dropped gets its replies first, though it goes on sending', async (t) => {
  const { client, connect } = await serve(t)
  client.send(`${storage('set', 'a', '1')}set b 0 0 1\r\ntoo long\r\n${'flush_all\r\n'.repeat(200_000)}`)
  t.equal(await client.rest(), 'STORED\r\nCLIENT_ERROR bad data chunk\r\n')
  t.equal(await (await connect()).get('a'), '1')
})

t.test('no pipeline holds the event loop', longOnly, async (t) => {
  const { client, session } = await serve(t, { budget: budgetOf(20) })
  const count = 3000
  for (const [method, requests] of [
    ['get', 'get a\r\n'.repeat(count)],
    ['get', `get${' a'.repeat(count)}\r\n`],
    ['write', 'delete a noreply\r\n'.repeat(count)],
    ['write', `gat 0${' a'.repeat(count)}\r\n`],
    ['tableSizes', 'stats\r\n'.repeat(count / 10)],
  ]) {
    await t.test(requests.slice(0, 8).trim(), async (t) => {
      const target = method === 'tableSizes' ? session.engine.owner : session.engine
      const { calls } = t.capture(target, method, target[method])
      const answered = async () => {
        while (!(await client.line()).startsWith('VERSION'));
      }
      client.send(`${requests}version\r\n`)
      const most = await mostInOneTurn(() => calls.length, answered())
      t.ok(most > 0 && most < 50, `${most} in a turn`)
    })
  }
})

t.test('a client that never reads is served no further, and then dropped', async (t) => {
  const { client, connect } = await serve(t, { stallMs: 100 })
  await client.store('set', 'big', 'x'.repeat(MIB))
  for (const requests of ['get big\r\n'.repeat(1000), `get${' big'.repeat(1000)}\r\n`]) {
    await client.ask('stats reset')
    const deaf = await connect()
    deaf.send(requests).socket.pause()
    const dropped = ({ get_hits, curr_connections }) => get_hits > 0 && curr_connections === 1
    await until(async () => dropped(await client.stats()))
    t.ok((await client.stats()).get_hits < 100, 'little more was read than the kernel buffers')
    deaf.socket.destroy()
  }
})

t.test('a client that leaves in the middle of a value stores nothing', async (t) => {
  const { client, connect } = await serve(t)
  const leaver = await connect()
  await once(leaver.socket.end('set a 0 0 10\r\nhalf'), 'close')
  t.equal(await client.get('a'), undefined)
})

t.test('connections past the limit are turned away', async (t) => {
  const { client, connect } = await serve(t, { maxConnections: 1 })
  t.equal(await (await connect()).rest(), 'SERVER_ERROR too many open connections\r\n')
  t.has(await client.stats(), { rejected_connections: 1 })
})

t.test('a damaged item gives an error, and can be set again', async (t) => {
  const rig = await serve(t)
  await rig.client.store('set', 'a', 'soon to rot')
  await rig.client.store('set', 'b', 'sound')
  await rig.stop()
  const paths = readdirSync(rig.directory).map((name) => join(rig.directory, name))
  const path = paths.find((each) => readFileSync(each).includes('soon to rot'))
  assert.ok(path)
  writeFileSync(path, readFileSync(path, 'latin1').replace('soon to rot', 'soon to r0t'), 'latin1')
  const client = await rig.start()
  t.match(await client.ask('get a'), /^SERVER_ERROR /)
  t.match(await client.retrieve('get b a b'), { length: 2, 1: { data: 'sound' } }, 'among others, it is a miss')
  t.has(await client.stats(), { store_errors: 2 })
  await client.store('set', 'a', 'whole')
  t.equal(await client.get('a'), 'whole')
})
