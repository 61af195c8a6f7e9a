// What the benchmark commands share: flags, a scratch directory, and medians over runs.
import { mkdtempSync, rmSync } from 'node:fs'
import { cpus, release, tmpdir, totalmem, type } from 'node:os'
import { join } from 'node:path'
import yargs from 'yargs'
import { median } from '../report.js'

/** An option that takes a list, as `--name a,b`. */
export const listOption = (describe, all, parse = String) => ({
  describe,
  type: 'string',
  default: all.join(','),
  coerce: (text) => text.split(',').map((item) => parse(item)),
})

export const oneOf = (names) => (name) => {
  if (names.includes(name)) return name
  throw new Error(`"${name}" is not one of: ${names.join(', ')}`)
}

export function positive(text) {
  if (Number(text) > 0) return Number(text)
  throw new Error(`"${text}" is not a positive number`)
}

export function readFlags(usage, options) {
  return yargs(process.argv.slice(2))
    .usage(usage)
    .options(options)
    .option('runs', { describe: 'runs to take the median of', default: 3, coerce: positive })
    .option('dir', { describe: 'a directory on the disk to measure', default: tmpdir() })
    .version(false)
    .showHelpOnFail(false, 'See --help.')
    .strict()
    .parseSync()
}

/** A new directory, removed when the process ends. */
export function scratchIn(parent) {
  const root = mkdtempSync(join(parent, 'segstore-bench-'))
  process.on('exit', () => rmSync(root, { recursive: true, force: true }))
  process.on('SIGINT', () => process.exit(130))
  return root
}

export const machine = () =>
  `${cpus().length} cores of ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB, ` +
  `${type()} ${release()}, Node ${process.version}`

/**
 * Measures each subject `runs` times, in turns so that a slow minute of the machine hits all alike.
 * `measure` gives named figures; the result has their medians, in the order of `subjects`.
 */
export async function mediansOf(subjects, runs, measure) {
  const samples = subjects.map(() => [])
  for (let run = 1; run <= runs; run++) {
    for (const [at, subject] of subjects.entries()) {
      const start = performance.now()
      samples[at].push(await measure(subject))
      console.error(`run ${run} of ${runs}, ${subject}: ${((performance.now() - start) / 1000).toFixed(1)} s`)
    }
  }
  return samples.map((all) =>
    Object.fromEntries(Object.keys(all[0]).map((name) => [name, median(all.map((one) => one[name]))])),
  )
}
