// Streams one large file into a store and out again, beside node:fs, and prints Markdown.
import { mkdtempSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { compact, markdownTable } from '../report.js'
import { runChildren } from './child.js'
import { machine, mediansOf, positive, readFlags, scratchIn } from './setup.js'

const SUBJECTS = ['segstore', 'node:fs']
const ROWS = { inMibPerSecond: 'in and synced, MiB/s', outMibPerSecond: 'out, MiB/s', peakMib: 'peak RSS, MiB' }

const flags = readFlags('Streams a large file through segstore/files and through node:fs.', {
  mib: { describe: 'size of the file', default: 2048, coerce: (text) => Math.ceil(positive(text)) },
})
const root = scratchIn(flags.dir)

async function measure(subject) {
  const place = mkdtempSync(join(root, 'run'))
  const [figures] = await runChildren(new URL('streams-worker.js', import.meta.url), { subject, place, mib: flags.mib })
  rmSync(place, { recursive: true })
  return figures
}

console.log(`${machine()}.\nOne file of ${flags.mib} MiB, in chunks of 64 KiB. Medians of ${flags.runs}.`)
const [ours, theirs] = await mediansOf(SUBJECTS, flags.runs, measure)
const rows = Object.entries(ROWS).map(([name, label]) => [
  label,
  compact(ours[name]),
  compact(theirs[name]),
  `${compact(ours[name] / theirs[name])}×`,
])
console.log(`\n${markdownTable([['', ...SUBJECTS, 'ratio'], ...rows])}`)
