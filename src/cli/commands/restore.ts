import { invalid } from '../../errors.js'
import { restore } from '../../session/from-replica.js'
import { escapeText } from '../../terminal/escape.js'
import { parseMoment } from '../../terminal/moments.js'
import { startProgress } from '../../terminal/progress.js'
import { counted, formatTime } from '../../terminal/units.js'
import { SERVICE, URL_ARGUMENT } from '../buckets.js'
import { defineCommand, DIRECTORY, JSON_FLAG, parsedOption } from '../command.js'
import { printResult } from '../output.js'
import { notingNewStore } from '../users.js'
import { attend, newStoreJob } from '../waiting.js'

/** A time of day that has yet to come was most likely meant for yesterday, or for another zone. */
function parsePast(typed: string): Date {
  const moment = parseMoment(typed)
  if (moment.getTime() <= Date.now()) return moment
  throw invalid(`"${typed}" is ${moment.toISOString()}, which is still to come. Leave --at out for the newest state.`)
}

export default defineCommand({
  command: 'restore <url> <new>',
  describe: 'Make a store from a replica, as it was at any moment',
  builder: (yargs) =>
    yargs
      .positional('url', URL_ARGUMENT)
      .positional('new', { ...DIRECTORY, describe: 'A new or empty directory' })
      .options({
        at: parsedOption('--at', 'The moment; local time unless it names a zone. By default, the newest', parsePast),
        ...SERVICE,
        json: JSON_FLAG,
      })
      .example('$0 restore s3://bucket/data data', 'Get everything back on a new machine')
      .example('$0 restore s3://bucket/data before --at "10 minutes ago"', 'Go back to before a mistake'),
  async handler({ url, new: to, at, endpoint, region, json }) {
    const progress = startProgress('Restoring')
    const onProgress = (done: number, total: number): void => progress.update(done, total)
    const restored = await attend(
      newStoreJob(() => false),
      () => notingNewStore(to, () => restore(url, to, { at, endpoint, region, onProgress })),
    ).finally(() => progress.stop())
    await printResult(json, restored, ({ keys, timeMs }) => [
      `Restored ${counted(keys, 'key')} into ${escapeText(to)}, as of ${formatTime(timeMs)}.`,
    ])
  },
})
