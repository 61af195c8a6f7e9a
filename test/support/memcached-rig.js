import { realDisk } from '#src/io/real-disk.js'
import { serveMemcached } from '#src/servers/memcached/server.js'
import { openSession } from '#src/session/open-session.js'
import { Client } from './memcached.js'
import { scratch } from './scratch.js'

/** A server with one client, on a store whose clock moves only by `wait`. */
export async function serve(t, limits, options) {
  let nowMs = 1_800_000_000_000
  const disk = { ...realDisk, nowMs: () => nowMs }
  const rig = {
    directory: scratch(),
    unixTime: () => nowMs / 1000,
    wait: (seconds) => (nowMs += seconds * 1000),
    connect: () => Client.connect(rig.server.address.split(':')[1]),
    async start() {
      rig.session = await openSession(rig.directory, { segmentSize: 64 * 1024, ...options }, { disk })
      rig.server = await serveMemcached(rig.session.engine, { port: 0 }, limits)
      return (rig.client = await rig.connect())
    },
    async stop() {
      await rig.server.close()
      await rig.session.close()
    },
    restart: () => rig.stop().then(rig.start),
  }
  await rig.start()
  t.teardown(rig.stop)
  return rig
}
