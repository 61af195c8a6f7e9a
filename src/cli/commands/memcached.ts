import { once } from 'node:events'
import { checkEndpoint } from '../../servers/listen.js'
import { ITEMS_TABLE } from '../../servers/memcached/items.js'
import { DEFAULT_LIMITS, LARGEST_LIMITS, serveMemcached } from '../../servers/memcached/server.js'
import { escapeText } from '../../terminal/escape.js'
import { formatSize } from '../../terminal/units.js'
import { defineCommand, DIRECTORY, integerOption, interruption, JSON_FLAG, sizeOption } from '../command.js'
import { printResult } from '../output.js'
import { ENDPOINT_OPTIONS, occasionalWarner } from '../serving.js'
import { noteForeignOutput } from '../users.js'
import { ownStore } from '../writing.js'

export default defineCommand({
  command: 'memcached <dir>',
  describe: 'Serve a cache on disk to memcached clients',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .options(ENDPOINT_OPTIONS)
      .option('max-bytes', sizeOption('--max-bytes', "Cap on the store's files, kept by evicting items; it is saved"))
      .option(
        'max-value-bytes',
        sizeOption('--max-value-bytes', 'Largest value (default: 1MiB)', { min: 1, max: LARGEST_LIMITS.maxValueBytes }),
      )
      .option(
        'max-connections',
        integerOption('--max-connections', 'Most clients at once (default: 1024)', {
          min: 1,
          max: LARGEST_LIMITS.maxConnections,
        }),
      )
      .option('cache-bytes', sizeOption('--cache-bytes', 'Values kept in memory (default: 64MiB)', { max: 2 ** 40 }))
      .option('json', JSON_FLAG)
      .example('$0 memcached cache --port 11211 --max-bytes 20GiB', 'Serve a cache of 20 GiB on loopback'),
  async handler({ dir, socket, port, host, maxBytes, cacheBytes, json, ...given }) {
    const endpoint = { socket, port, host, store: dir }
    checkEndpoint(endpoint)
    const { maxValueBytes = DEFAULT_LIMITS.maxValueBytes, maxConnections = DEFAULT_LIMITS.maxConnections } = given
    const stopped = once(interruption(), 'abort')
    const isCache = (table: string): boolean => table === ITEMS_TABLE
    const session = await ownStore(dir, { maxBytes, cacheBytes, evict: true }, { isCache })
    try {
      const options = { maxValueBytes, maxConnections, onError: occasionalWarner() }
      const server = await serveMemcached(session.engine, endpoint, options)
      await printResult(json, { address: server.address, maxBytes: session.settings().maxBytes }, (result) => [
        `Serving ${escapeText(dir)} (${result.maxBytes ? `at most ${formatSize(result.maxBytes)}` : 'no cap'}) ` +
          `to memcached clients at ${escapeText(result.address)}`,
      ])
      if (socket !== undefined) noteForeignOutput(dir, socket)
      await stopped
      await server.close()
    } finally {
      await session.close()
    }
  },
})
