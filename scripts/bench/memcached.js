// Measures `segstore memcached` beside memcached, under libmemcached's load generator memcaslap, and prints Markdown.
import { execFileSync } from 'node:child_process'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { userInfo } from 'node:os'
import { join } from 'node:path'
import { freePort, untilListening } from '../../test/support/memcached.js'
import { startProgram, TOOL } from '../../test/support/processes.js'
import { compact, markdownTable } from '../report.js'
import { listOption, machine, mediansOf, positive, readFlags, scratchIn } from './setup.js'

const CLIENTS = 32
const LOADS = [
  { label: '90% gets', setShare: 0.1 },
  { label: '50% gets', setShare: 0.5 },
  { label: 'sets only', setShare: 1 },
]
const SERVERS = {
  segstore: (port, place) => startProgram(process.execPath, [TOOL, 'memcached', join(place, 'store'), '--port', port]),
  // One thread, like segstore, and memory enough to evict nothing.
  memcached: (port) =>
    startProgram('memcached', ['-l', '127.0.0.1', '-p', port, '-t', '1', '-m', '4096', '-u', userInfo().username]),
}

const flags = readFlags('Measures segstore memcached beside memcached.', {
  sizes: listOption('bytes of a value', [100, 4096], positive),
  seconds: { describe: 'length of a run', default: 3, coerce: (text) => Math.ceil(positive(text)) },
})
const root = scratchIn(flags.dir)

function versionOfMemcached() {
  try {
    execFileSync('memcaslap', ['--version'], { stdio: 'ignore' })
    return execFileSync('memcached', ['--version'], { encoding: 'utf8' }).trim()
  } catch {
    console.error('This needs memcached and memcaslap. On Debian: apt-get install memcached libmemcached-tools')
    process.exit(1)
  }
}

async function measure(name, { setShare }, valueBytes) {
  const [port, place] = [String(await freePort()), mkdtempSync(join(root, name))]
  const mix = join(place, 'mix')
  writeFileSync(mix, `key\n16 16 1\nvalue\n${valueBytes} ${valueBytes} 1\ncmd\n0 ${setShare}\n1 ${1 - setShare}\n`)
  const server = SERVERS[name](port, place)
  await untilListening(port, server)
  const load = ['-s', `127.0.0.1:${port}`, '-F', mix, '-T', '1', '-c', `${CLIENTS}`, '-t', `${flags.seconds}s`]
  const { stdout, stderr } = await startProgram('memcaslap', [...load, '--verify=1.0']).ended
  server.kill()
  await server.ended
  rmSync(place, { recursive: true })

  const figure = (label) => Number(new RegExp(`${label}: (\\d+)`).exec(stdout)?.[1])
  const faults = figure('get_misses') + figure('verify_misses') + figure('verify_failed')
  if (faults !== 0 || stdout.includes('ERROR')) throw new Error(`${name} failed under load:\n${stdout}${stderr}`)
  return { perSecond: figure('TPS') }
}

console.log(`${machine()}; ${versionOfMemcached()}, one thread.`)
console.log(`Requests a second from ${CLIENTS} connections on loopback, values verified. Medians of ${flags.runs}.`)
const rows = []
for (const valueBytes of flags.sizes) {
  for (const load of LOADS) {
    const medians = await mediansOf(Object.keys(SERVERS), flags.runs, (name) => measure(name, load, valueBytes))
    const [ours, theirs] = medians.map(({ perSecond }) => perSecond)
    rows.push([`${valueBytes} B, ${load.label}`, compact(ours), compact(theirs), `${compact(ours / theirs)}×`])
  }
}
console.log(`\n${markdownTable([['', ...Object.keys(SERVERS), 'ratio'], ...rows])}`)
