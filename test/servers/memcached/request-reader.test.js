import assert from 'node:assert/strict'
import t from 'tap'
import { RequestReader } from '#src/servers/memcached/request-reader.js'
import { storage } from '../../support/memcached.js'
import { seeded, seedFor } from '../../support/random.js'

const MAX_VALUE_BYTES = 100

function requestsOf(...pieces) {
  const [reader, requests] = [new RequestReader(MAX_VALUE_BYTES), []]
  for (const piece of pieces) {
    reader.push(Buffer.from(piece, 'latin1'))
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
    'set a 0 0 1\r\ntoo long\r\n',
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

t.test('the data of a refused command is not taken for commands', async (t) => {
  const next = 'get a\r\n'
  t.same(outline(storage('set', 'k'.repeat(251), 'flush_all') + next), [
    'CLIENT_ERROR bad command line format',
    'retrieve',
  ])
  t.same(outline(storage('set', 'a', 'flush_all\r\n'.repeat(10)) + next), ['too large', 'retrieve'])
  t.same(outline(`set a 0 0 1\r\nxyzflush_all\r\n${next}`), ['CLIENT_ERROR bad data chunk', 'retrieve'])
})

t.test('a key may be named noreply', async (t) => {
  t.match(requestsOf('delete noreply\r\n'), [{ key: 'noreply', noreply: false }])
  t.match(requestsOf('delete noreply 0 noreply\r\n'), [{ key: 'noreply', noreply: true }])
})

t.test('only a retrieval may have a long line, and not an endless one', async (t) => {
  t.equal(requestsOf(`get${` ${'k'.repeat(250)}`.repeat(4000)}\r\n`)[0].keys.length, 4000)
  t.match(requestsOf('set ', 'x'.repeat(2048)), [{ kind: 'close', reply: /line too long/ }])
  t.match(requestsOf('get ', 'x '.repeat(2 ** 19)), [{ kind: 'close', reply: /line too long/ }])
})

t.test('a client of another protocol is told so, and dropped', async (t) => {
  t.same(outline('POST / HTTP/1.1\r\n\r\nflush_all\r\n'), ['CLIENT_ERROR this is not an HTTP server'])
  t.same(outline('\x80\x0b\0\0'), ['CLIENT_ERROR only the text protocol is served'])
})
