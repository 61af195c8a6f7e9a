// What someone does with a damaged store: checks it, and follows the advice until the check passes.
import assert from 'node:assert/strict'
import { cpSync } from 'node:fs'
import { sessionOf } from '#src/api/store.js'
import { verify } from '#src/archive/verify.js'
import { files } from '#src/files/index.js'
import { BITS_TABLE_ID } from '#src/format/tables.js'
import { entriesOf } from '#src/format/summary.js'
import { open } from '#src/index.js'
import { realDisk } from '#src/io/real-disk.js'
import { readCheckpoint } from '#src/log/checkpoint-files.js'
import { shardPath } from '#src/log/directory.js'
import { Log } from '#src/log/log.js'
import { checkStore } from '#src/tools/check/check.js'
import { copyStore } from '#src/tools/copy.js'
import { repairInPlace, repairStore } from '#src/tools/repair/repair.js'
import { scratch } from '../support/scratch.js'

export const nameOf = ({ table, key, file }) => (file ? file.toString('latin1') : `${table}:${key.toString('latin1')}`)

/** Of a store that is open, it is what a kill would leave. */
export function cloneOf(directory) {
  const clone = scratch()
  cpSync(directory, clone, { recursive: true, filter: (path) => !path.endsWith('.sock') })
  return clone
}

/** Where the summaries and the values of a sound store's local segments lie, up to its checkpoint. */
export function layoutOf(directory) {
  const checkpoint = readCheckpoint(realDisk, directory)
  const log = new Log(realDisk, directory, checkpoint, 'read')
  const rows = checkpoint.rows.filter(({ id, slot }) => id !== 0 && slot >= 0)
  const place = (row, offset, length) => {
    const position = row.slot * checkpoint.geometry.segmentBytes + offset
    return { path: shardPath(directory, row.shard), position, length }
  }
  const [summaries, values] = [[], []]
  for (const row of rows) {
    for (const summary of log.readerFor(row).summaries(0, row.writtenBytes)) {
      const entries = entriesOf([summary])
      summaries.push({ ...place(row, summary.offset, summary.bytes.length), entries })
      for (const entry of entries)
        if (!entry.isTombstone) values.push({ ...place(row, entry.offset, entry.bodyBytes), entry })
    }
  }
  log.close()
  const isSaved = ({ segment, offset }) =>
    checkpoint.keyspace?.bits.some(({ address }) => address.segment === segment && address.offset === offset)
  const bits = values.filter(({ entry }) => entry.table === BITS_TABLE_ID && isSaved(entry))
  return { checkpoint, segments: rows.map((row) => place(row, 0, row.writtenBytes)), summaries, values, bits }
}

async function deleteDamaged(directory, { problems }) {
  const store = await open(directory, { cleaner: 'external' })
  for (const { table, key, file } of problems.flatMap(({ remedy, keys }) => (remedy === 'rewrite' ? keys : []))) {
    if (file) await files(store).rm(file, { force: true })
    else await sessionOf(store).engine.write((writer) => writer.delete(table, key))
  }
  await store.close()
}

/** Gives the store that passes in the end, each check that failed on the way, and the report of a salvage. */
export async function followAdvice(directory, { archive } = {}) {
  const outcome = { directory, checks: [], repair: undefined }
  for (let report; (report = await checkStore(outcome.directory)).problems.length > 0;) {
    const from = outcome.directory
    // Only the advice on stubs says to check again.
    assert.ok(
      outcome.checks.every(({ remedies }) => remedies[0] === 'fetch') && outcome.checks.length < 2,
      `the advice did not help: ${JSON.stringify(report.problems[0])}`,
    )
    outcome.checks.push(report)
    for (const remedy of report.remedies) {
      if (remedy === 'rebuild') await repairInPlace(from)
      else if (remedy === 'rewrite') await deleteDamaged(from, report)
      else if (remedy === 'fetch') assert.deepEqual((await verify(from, true)).damage, [])
      else if (remedy === 'copy') await copyStore(from, (outcome.directory = scratch()))
      else outcome.repair = await repairStore(from, (outcome.directory = scratch()), { archive })
    }
  }
  return outcome
}
