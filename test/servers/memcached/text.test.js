import assert from 'node:assert/strict'
import t from 'tap'
import { ByteQueue } from '#src/servers/byte-queue.js'
import { TextReader } from '#src/servers/memcached/text/reader.js'
import { storage } from '../../support/memcached.js'
import { seeded, seedFor } from '../../support/random.js'

const MAX_VALUE_BYTES = 100

function requestsOf(...pieces) {
  const queue = new ByteQueue()
  const [reader, requests] = [new TextReader(queue, MAX_VALUE_BYTES), []]
  for (const piece of pieces) {
    queue.push(Buffer.from(piece, 'latin1'))
    for (let request; (request = reader.next());) {
      requests.push(request)
      if (request.kind === 'close') return requests
    }
  }
  return requests
}

const outline = (text) => requestsOf(text).map(({ kind, reply }) => reply?.trim() ?? kind)

t.test('the requests do not depend on where the bytes are cut', async (t) => {
  const random = seeded(seedFor(t))
  const samples = [
    'get a b\r\n',
    'gats 10 a\n',
    storage('set', 'a', 'x\r\nget b\r\n'),
    storage('cas', '\xff\xa0', '', { tail: '7 noreply' }),
    storage('add', 'big', 'x'.repeat(MAX_VALUE_BYTES + 1)),
    storage('set', 'k'.repeat(251), 'flush_all'),
    storage('set', 'user 5', 'flush_all\r\n'),
    'ms a 4 T0\r\nquit\r\n',
    `get ${'key '.repeat(600)}\r\n`,
    'nonsense\r\n',
  ]
  for (let round = 0; round < 200; round++) {
    const text = Array.from({ length: 12 }, () => random.pick(samples)).join('')
    const pieces = []
    for (let at = 0; at < text.length; at += pieces.at(-1).length) {
      pieces.push(text.slice(at, at + 1 + random.below(random.pick([1, 8, 3000]))))
    }
    assert.equal(requestsOf(text).length, 12)
    assert.deepEqual(requestsOf(...pieces), requestsOf(text))
  }
  t.pass('200 streams')
})

t.test('a malformed line gets an error', async (t) => {
  const format = 'CLIENT_ERROR bad command line format'
  const longKey = 'k'.repeat(251)
  const replies = {
    '': 'ERROR',
    'GET a': 'ERROR',
    get: 'ERROR',
    'gat 10': 'ERROR',
    'set a 0 0': 'ERROR',
    'cas a 0 0 1': 'ERROR',
    'incr a': 'ERROR',
    constructor: 'ERROR',
    [`get a ${longKey}`]: format,
    [`touch ${longKey} 0`]: format,
    [`delete ${longKey}`]: format,
    'delete a 5': format,
    'set a 0 0 -1': format,
    'set a 0 0 1e1': format,
    'set a 4294967296 0 1': format,
    'set a 0 soon 1': format,
    'cas a 0 0 1 18446744073709551616': format,
    'incr a -1': 'CLIENT_ERROR invalid numeric delta argument',
    'gat soon a': 'CLIENT_ERROR invalid exptime argument',
    'flush_all soon': 'CLIENT_ERROR invalid exptime argument',
  }
  for (const [line, reply] of Object.entries(replies)) t.same(outline(`${line}\r\n`), [reply], line.slice(0, 40))
})

const VALUE = 'To empty it, send\r\nflush_all\r\nto the server'
const LONG_KEY = 'k'.repeat(251)
const kinds = (text) => requestsOf(text).map(({ kind }) => kind)

t.test('the value of a refused command is skipped, and it gets one reply, or none with noreply', async (t) => {
  const n = VALUE.length
  for (const line of [
    `set ${LONG_KEY} 0 0 ${n}`,
    `set a x 0 ${n}`,
    `set a 0 1.5 ${n}`,
    `set a 0 1800000000000 ${n}`,
    `set a 0 0 ${n} 0`,
    `set a 0 0 ${n} and more`,
    `add my key 0 0 ${n}`,
    `add user 5 0 0 ${n}`,
    `append  0 0 ${n}`,
    `cas a 0 0 ${n}`,
    `cas a 0 0 ${n} undefined`,
    `cas my key 0 0 ${n} 7`,
    `SET a 0 0 ${n}`,
    `sett a 0 0 ${n}`,
    `ms a ${n} T0`,
  ]) {
    const after = `\r\n${VALUE}\r\nget a\r\n`
    t.match(outline(line + after), { length: 2, 0: /^(CLIENT_)?ERROR/, 1: 'retrieve' }, line.slice(-30))
    t.same(outline(`${line} noreply${after}`), ['', 'retrieve'])
  }
  const tooLarge = requestsOf(`${storage('set', 'a', VALUE.repeat(3))}get a\r\n`)
  t.match(tooLarge, { length: 2, 0: { kind: 'store', data: undefined }, 1: { kind: 'retrieve' } })
})

t.test('a client is dropped if the end of its value is in doubt', async (t) => {
  const lines = ['set a 0 0', 'set a 0 0 NaN', 'set a 0 0 -1', 'set a 0 0 99999999999', 'set', 'ms a S5', 'ms']
  for (const line of [...lines, 'set a 0 0 3', `set a 0 0 ${VALUE.length + 3}`]) {
    t.same(kinds(`${line}\r\n${VALUE}\r\nget a\r\n`), ['close'], line)
    t.same(outline(`${line} noreply\r\n${VALUE}\r\nget a\r\n`), [''])
  }
  t.same(kinds(`set ${LONG_KEY} 0 0 3\r\n${VALUE}\r\n`), ['answered', 'close'], 'a refused value of another length')
  t.same(kinds(`set a 0 0 101\r\n${VALUE.repeat(9)}\r\n`), ['store', 'close'], 'a large one of another length')
  t.same(kinds(`set a 0 0 17 ${VALUE.length}\r\n${VALUE}\r\n`), ['answered', 'close'], 'one that may end at two places')
})

t.test('noreply silences the refusal of a command without a value too', async (t) => {
  const lines = [
    `delete ${LONG_KEY}`,
    'delete a 5',
    'delete a b c',
    'incr a -1',
    'incr 1',
    'decr a b 1',
    'touch a soon',
  ]
  for (const line of [...lines, 'flush_all soon', 'flush_all 1 2', 'verbosity', 'cache_memlimit 5']) {
    t.same(outline(`${line} noreply\r\n`), [''], line.slice(-30))
  }
})

t.test('a key may be named noreply', async (t) => {
  const deletion = (line) => requestsOf(line).map(({ key, replies }) => [key, replies.outcome({ status: 'deleted' })])
  t.same(deletion('delete noreply\r\n'), [['noreply', 'DELETED\r\n']])
  t.same(deletion('delete noreply 0 noreply\r\n'), [['noreply', '']])
})

t.test('only a retrieval may have a long line, and not an endless one', async (t) => {
  t.equal(requestsOf(`get${` ${'k'.repeat(250)}`.repeat(4000)}\r\n`)[0].keys.length, 4000)
  t.match(requestsOf('set ', 'x'.repeat(2048)), [{ kind: 'close', reply: /line too long/ }])
  t.match(requestsOf('get ', 'x '.repeat(2 ** 19)), [{ kind: 'close', reply: /line too long/ }])
})

t.test('a client of another protocol is told so, and dropped', async (t) => {
  t.same(outline('POST / HTTP/1.1\r\n\r\nflush_all\r\n'), ['CLIENT_ERROR this is not an HTTP server'])
})
