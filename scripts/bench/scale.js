// Measures how segstore's costs grow with its size, and prints Markdown. `make bench-scale ARGS=--help` lists the flags.
import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { compact, markdownTable } from '../report.js'
import { runChildren } from './child.js'
import { listOption, machine, mediansOf, oneOf, positive, readFlags, scratchIn } from './setup.js'

const WORKER = new URL('scale-worker.js', import.meta.url)
const HEAP_MIB = 128
const SMALLEST_SEGMENT_BYTES = 64 * 1024
const PART_NAMES = ['segments', 'flood']

const flags = readFlags("Measures how segstore's costs grow with its size.", {
  parts: listOption('tables to print', PART_NAMES, oneOf(PART_NAMES)),
  segments: listOption('numbers of segments', [1000, 10_000], positive),
  flood: listOption('numbers of puts that are never awaited', [20_000, 200_000], positive),
})
const directory = join(scratchIn(flags.dir), 'store')

/** Runs the tasks on a new store, each in a process of its own. */
async function run(job, ...tasks) {
  const [results, nodeFlags] = [[], [`--max-old-space-size=${HEAP_MIB}`]]
  for (const task of tasks) results.push(...(await runChildren(WORKER, { ...job, task, directory }, { nodeFlags })))
  rmSync(directory, { recursive: true })
  return results
}

const PARTS = {
  segments: {
    title: 'Segments of 64 KiB, with values of 4 KiB',
    async measure(segments) {
      const valueBytes = 4096
      const count = segments * (SMALLEST_SEGMENT_BYTES / valueBytes - 1)
      const job = { count, valueBytes, options: { segmentSize: SMALLEST_SEGMENT_BYTES } }
      const [filled, upkeep] = await run(job, 'fill', 'upkeep')
      return {
        'a put in the last tenth, µs': filled.latePutUs,
        'segments, once an eighth is overwritten': upkeep.segments,
        'a checkpoint (close after one put), ms': upkeep.checkpointMs,
        'choosing victims (a dry run of clean), ms': upkeep.chooseMs,
      }
    },
  },
  flood: {
    title: 'Puts of 4 KiB in one turn, never awaited',
    async measure(count) {
      const [{ refused, peakMib }] = await run({ count, valueBytes: 4096 }, 'flood')
      return { 'offered, MiB': count / 256, 'puts refused': refused, 'peak RSS added, MiB': peakMib }
    },
  },
}

console.log(`${machine()}. Medians of ${flags.runs}, under --max-old-space-size=${HEAP_MIB}.`)
for (const name of flags.parts) {
  const columns = await mediansOf(flags[name], flags.runs, PARTS[name].measure)
  const rows = Object.keys(columns[0]).map((label) => [label, ...columns.map((column) => compact(column[label]))])
  const header = ['', ...flags[name].map((size) => size.toLocaleString('en'))]
  console.log(`\n### ${PARTS[name].title}\n\n${markdownTable([header, ...rows])}`)
}
