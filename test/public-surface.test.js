import { readFileSync } from 'node:fs'
import t from 'tap'
import { describeSurface, SURFACE_FILE } from '../scripts/surface/describe.js'

const surface = await describeSurface()

t.equal(
  surface,
  readFileSync(SURFACE_FILE, 'utf8'),
  'the public surface is as recorded; if you mean to change it, run `make surface`',
)

t.test('the record has every kind of promise', async (t) => {
  t.match(surface, /^== exports of segstore\n(.+\n)*open\n/m, 'an export')
  t.match(surface, /^ +maxGarbage\?: number/m, 'an option')
  t.match(surface, /^type ErrorCode = .*'SEGSTORE_LOCKED'/m, 'an error code')
  t.match(surface, /^== segstore fs ls .*\n(.+\n)*--json \[boolean\]/m, 'a flag of a subcommand')
  t.match(surface, /^== segstore-cleanerd .*\n(.+\n)*-q, --quit \[boolean\]/m, 'a flag of the daemon')
  t.match(surface, /^== JSON of .*memcached.ts\n\.address: string/m, 'a field of JSON')
})

t.test('every JSON result has its fields recorded', async (t) => {
  const [, json] = surface.split(/== JSON of (.*)/s)
  t.same(json.match(/^.*\b(object|unknown|any)$/gm), null)
})
