import fc from 'fast-check'
import t from 'tap'
import { escapeControls, escapeInPieces, escapeText, safeJson, unescapeText } from '#src/terminal/escape.js'
import { seedFor } from '../support/random.js'

const seed = seedFor(t)
const RAW_CONTROL = /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/u

t.test('what would steer a terminal is spelled out', async (t) => {
  t.equal(escapeText('\x1b[2J\r\n\t\0\x7f'), '\\x1b[2J\\r\\n\\t\\x00\\x7f')
  t.equal(escapeText('\x9b31m \u202egpj.exe \ud800'), '\\u009b31m \\u202egpj.exe \\ud800')
  t.equal(escapeText('naïve 日本語 👩‍👩‍👧'), 'naïve 日本語 👩‍👩‍👧')
  t.equal(escapeText(Buffer.from([0xff, 0xc3, 0xa9, 0xe6, 0x97, 0x0a])), '\\xffé\\xe6\\x97\\n')
  t.equal(escapeControls(escapeText('a\\b\n')), 'a\\\\b\\n', 'a message does not escape a name twice')
})

t.test('any bytes can be read back from how they are shown', async (t) => {
  const short = { n: '\n', r: '\r', t: '\t', '\\': '\\' }
  const pieceBytes = (piece) => {
    if (piece[0] !== '\\') return Buffer.from(piece)
    if (piece[1] === 'x') return Buffer.from(piece.slice(2), 'hex')
    return Buffer.from(short[piece[1]] ?? String.fromCharCode(parseInt(piece.slice(2), 16)))
  }
  const texts = fc.oneof(fc.string(), fc.string({ unit: 'binary' })).map((text) => Buffer.from(text))
  const property = fc.property(fc.oneof(fc.uint8Array(), texts), (bytes) => {
    const shown = escapeText(bytes)
    const pieces = shown.match(/\\x..|\\u....|\\.|./gu) ?? []
    return !RAW_CONTROL.test(shown) && Buffer.concat(pieces.map(pieceBytes)).equals(bytes)
  })
  t.doesNotThrow(() => fc.assert(property, { seed, numRuns: 500 }))
})

t.test('JSON keeps its meaning and holds no raw control', async (t) => {
  const value = { '\x9b': ['\x1b\x7f\u2028\u202e\n'] }
  t.notMatch(safeJson(value), RAW_CONTROL)
  t.same(JSON.parse(safeJson(value, 2)), value)
})

t.test('what is escaped can be read back, in one piece or in many', async (t) => {
  const bytes = Buffer.concat([Buffer.from('a\\n\n\x1b\x85\u202e\ufffd🙂'), Buffer.of(0xff, 0xc3)])
  t.same(unescapeText(escapeText(bytes)), bytes)
  t.equal(unescapeText('C:\\users'), undefined)
  const long = Buffer.concat([Buffer.from('x'), Buffer.from('🙂'.repeat(40_000)), bytes])
  const pieces = [...escapeInPieces(long)]
  t.ok(pieces.length > 1)
  t.equal(pieces.join(''), escapeText(long))
})
