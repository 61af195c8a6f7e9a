// Measures `segstore nbd` beside nbdkit's file plugin, under fio, and prints Markdown.
import { execFileSync } from 'node:child_process'
import { existsSync, mkdtempSync, rmSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { startProgram, TOOL, until } from '../../test/support/processes.js'
import { compact, markdownTable } from '../report.js'
import { listOption, machine, mediansOf, positive, readFlags, scratchIn } from './setup.js'

const flags = readFlags("Measures segstore nbd beside nbdkit's file plugin.", {
  mib: { describe: 'size of the disk', default: 512, coerce: (text) => Math.ceil(positive(text)) },
  depths: listOption('requests in flight', [1, 16], positive),
  seconds: { describe: 'length of each load', default: 5, coerce: positive },
})
const root = scratchIn(flags.dir)
const sizeBytes = flags.mib * 2 ** 20

const SERVERS = {
  segstore: (socket, place) =>
    startProgram(process.execPath, [TOOL, 'nbd', place, '/disk', '--size', `${sizeBytes}`, '--socket', socket]),
  nbdkit(socket, place) {
    writeFileSync(place, '')
    truncateSync(place, sizeBytes)
    return startProgram('nbdkit', ['--foreground', '--unix', socket, 'file', place])
  },
}

const timed = ['--bs=4k', '--time_based', `--runtime=${Math.ceil(flags.seconds * 1000)}ms`]
const atEachDepth = (label, ...job) =>
  flags.depths.map((depth) => [`${label}, depth ${depth}`, [...job, ...timed, `--iodepth=${depth}`]])

// In this order on one disk: the first fills it, so that no read finds a hole and every later write makes garbage.
const LOADS = [
  ['1 MiB sequential writes, depth 4', ['--rw=write', '--bs=1M', '--iodepth=4', '--end_fsync=1']],
  ['1 MiB sequential reads, depth 4', ['--rw=read', '--bs=1M', '--iodepth=4']],
  ...atEachDepth('4 KiB random writes', '--rw=randwrite', '--norandommap'),
  ...atEachDepth('4 KiB random reads', '--rw=randread', '--norandommap'),
  ['4 KiB random writes, each flushed', ['--rw=randwrite', '--norandommap', '--fsync=1', ...timed]],
]

function versions() {
  try {
    return ['nbdkit', 'fio'].map((program) => execFileSync(program, ['--version'], { encoding: 'utf8' }).trim())
  } catch {
    console.error('This needs nbdkit and fio. On Debian: apt-get install nbdkit fio')
    process.exit(1)
  }
}

async function requestsPerSecond(socket, job) {
  const target = ['--name=load', '--ioengine=nbd', `--uri=nbd+unix:///?socket=${socket}`, `--size=${sizeBytes}`]
  const { status, stdout, stderr } = await startProgram('fio', [...target, ...job, '--output-format=json']).ended
  if (status !== 0) throw new Error(`fio ${job.join(' ')} failed:\n${stdout}${stderr}`)
  const [{ read, write }] = JSON.parse(stdout.slice(stdout.indexOf('{'))).jobs
  return read.iops + write.iops
}

async function measure(name) {
  const place = mkdtempSync(join(root, name))
  const socket = join(place, 'socket')
  const server = SERVERS[name](socket, join(place, 'disk'))
  await until(() => existsSync(socket) || server.exitCode !== null)
  if (server.exitCode !== null) throw new Error(`${name} did not start: ${(await server.ended).stderr}`)
  const rates = {}
  for (const [label, job] of LOADS) rates[label] = await requestsPerSecond(socket, job)
  server.kill()
  await server.ended
  rmSync(place, { recursive: true })
  return rates
}

console.log(`${machine()}; ${versions().join(', ')}.`)
console.log(`Requests a second to a full disk of ${flags.mib} MiB, over a Unix socket. Medians of ${flags.runs}.`)
const [ours, theirs] = await mediansOf(Object.keys(SERVERS), flags.runs, measure)
const rows = LOADS.map(([label]) => [
  label,
  compact(ours[label]),
  compact(theirs[label]),
  `${compact(ours[label] / theirs[label])}×`,
])
console.log(`\n${markdownTable([['', ...Object.keys(SERVERS), 'ratio'], ...rows])}`)
