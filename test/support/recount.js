import assert from 'node:assert/strict'

/** Checks the usage table of an open store. */
export function checkUsage({ engine }) {
  const ids = engine.segments().flatMap((row) => row.id || [])
  assert.equal(new Set(ids).size, ids.length, 'a segment is in two slots')
}
