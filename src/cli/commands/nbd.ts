import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { posix } from 'node:path'
import { unlessMissing } from '../../files/errors.js'
import { Files } from '../../files/files.js'
import { volumeOf, type Volume } from '../../files/volume.js'
import { openSession } from '../../session/open-session.js'
import { checkEndpoint } from '../../servers/listen.js'
import { type Device, diskBytesFor, MAX_DISK_BYTES } from '../../servers/nbd/device.js'
import { serveNbd } from '../../servers/nbd/server.js'
import { escapeText } from '../../terminal/escape.js'
import { formatSize } from '../../terminal/units.js'
import { defineCommand, DIRECTORY, interruption, JSON_FLAG, sizeOption } from '../command.js'
import { UsageError } from '../failure.js'
import { printResult } from '../output.js'
import { ENDPOINT_OPTIONS, occasionalWarner } from '../serving.js'
import { noteForeignOutput } from '../users.js'
import { ownStore } from '../writing.js'

export default defineCommand({
  command: 'nbd <dir> <file>',
  describe: 'Serve a stored file as a disk, over the NBD protocol',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('file', { type: 'string', demandOption: true, describe: 'The path of the file in the store' })
      .option('size', sizeOption('--size', 'Size of the disk, rounded up to 512 bytes; it may grow, and never shrinks'))
      .options(ENDPOINT_OPTIONS)
      .option('read-only', { type: 'boolean', default: false, describe: 'Serve the file as it is now, without a lock' })
      .option('json', JSON_FLAG)
      .example('$0 nbd data /disk.img --size 8GiB --socket nbd.sock', 'Serve a disk of 8 GiB'),
  async handler({ dir, file, size, socket, port, host, readOnly, json }) {
    const endpoint = { socket, port, host, store: dir }
    checkEndpoint(endpoint)
    if (size !== undefined && (size < 1 || size > MAX_DISK_BYTES)) {
      throw new UsageError(`--size must be from 1 to ${MAX_DISK_BYTES} bytes, which is just under 8 PiB.`)
    }
    if (size === undefined && !readOnly && !existsSync(dir)) throw new UsageError('Give --size to create a disk.')
    const stopped = once(interruption(), 'abort')
    const session = await (readOnly
      ? openSession(dir, { readOnly })
      : ownStore(dir, { createIfMissing: size !== undefined }))
    const serve = async (volume: Volume): Promise<void> => {
      const device = await openDevice(new Files(volume), file, size, readOnly)
      const server = await serveNbd(device, endpoint)
      const uri = socket === undefined ? `nbd://${server.address}` : `nbd+unix:///?socket=${inQuery(server.address)}`
      await printResult(json, { file, size: device.sizeBytes, readOnly, uri }, () => [
        `Serving ${escapeText(file)} (${formatSize(device.sizeBytes)}${readOnly ? ', read-only' : ''}) at ${uri}`,
      ])
      if (socket !== undefined) noteForeignOutput(dir, socket)
      await stopped
      await server.close()
      await device.file.close()
    }
    const volume = volumeOf(session.engine)
    // A disk that changed under its reader would look corrupt, so a read-only one stays as it is now.
    await (readOnly ? volume.fixed(serve) : serve(volume)).finally(() => session.close())
  },
})

const inQuery = (path: string): string => encodeURIComponent(path).replaceAll('%2F', '/')

async function openDevice(fs: Files, name: string, size: number | undefined, readOnly: boolean): Promise<Device> {
  const existing = await (readOnly ? fs.stat(name) : unlessMissing(fs.stat(name)))
  if (existing?.isDirectory()) throw new Error(`${name} is a directory. Name a file.`)
  const wantedBytes = size ?? existing?.size
  if (wantedBytes === undefined) throw new UsageError(`${name} does not exist. Give --size to create it.`)
  const [sizeBytes, oldBytes] = [diskBytesFor(wantedBytes), diskBytesFor(existing?.size ?? 0)]
  if (sizeBytes > MAX_DISK_BYTES) throw new Error(`${name} is over ${MAX_DISK_BYTES} bytes, too large for a disk.`)
  if (existing && (readOnly ? sizeBytes !== oldBytes : sizeBytes < oldBytes)) {
    const harm = readOnly ? 'which --read-only cannot change' : 'and a smaller disk would lose its end'
    throw new Error(`${name} has ${existing.size} bytes, ${harm}. Leave --size out to serve it as it is.`)
  }
  if (!existing) {
    await fs.mkdir(posix.dirname(name), { recursive: true })
    await fs.writeFile(name, '')
  }
  const file = await fs.open(name, readOnly ? 'r' : 'r+')
  if (sizeBytes > oldBytes) await file.truncate(sizeBytes).then(() => file.sync())
  return { name, file, sizeBytes, readOnly, onError: occasionalWarner() }
}
