import { checkArchiveLocation, withService } from '../../format/archive-settings.js'
import { connect } from '../../remote/connect.js'
import { Replica } from '../../replica/replica.js'
import { type Survey, survey } from '../../replica/survey.js'
import { escapeControls, escapeText } from '../../terminal/escape.js'
import { startProgress } from '../../terminal/progress.js'
import { counted, formatDuration, formatSize, formatTime } from '../../terminal/units.js'
import { SERVICE, URL_ARGUMENT } from '../buckets.js'
import { defineCommand, JSON_FLAG } from '../command.js'
import { EXIT_FAILED } from '../failure.js'
import { printResult } from '../output.js'
import { attend } from '../waiting.js'

const row = (label: string, text: string): string => `${label.padEnd(12)}${text}`

function* describe(found: Survey & { lagMs: number | undefined; isVerified: boolean }): Generator<string> {
  const { spans, writer, lagMs, problems } = found
  yield row('replica', escapeText(found.url))
  if (spans.length === 0) yield row('restorable', 'nothing')
  for (const [at, { fromMs, toMs }] of spans.entries()) {
    if (at > 0) yield row('gap', formatDuration(fromMs - spans[at - 1].toMs))
    yield row('restorable', `${formatTime(fromMs)} to ${formatTime(toMs)}`)
  }
  yield row(
    'size',
    `${formatSize(found.bytes)}: ${counted(found.bases, 'base')}, ${counted(found.logObjects, 'log object')}`,
  )
  if (writer) yield row('writer', escapeText(`${writer.host}:${writer.directory}`))
  if (lagMs !== undefined) yield row('lag', `at most ${formatDuration(lagMs)}; an idle store sends nothing`)
  if (found.isVerified && problems.length === 0) yield row('verified', 'every object is sound')
  yield* problems.map(escapeControls)
}

export default defineCommand({
  command: 'replica <url>',
  describe: 'Show what a replica can restore, and who writes to it',
  builder: (yargs) =>
    yargs
      .positional('url', URL_ARGUMENT)
      .options({
        verify: { type: 'boolean', describe: 'Download every object, and check it' },
        ...SERVICE,
        json: JSON_FLAG,
      })
      .example('$0 replica s3://bucket/data', 'See how far back a restore can go')
      .example('$0 replica s3://bucket/data --verify', 'Find damage before a restore does'),
  async handler({ url, endpoint, region, verify = false, json }) {
    const replica = new Replica(await connect(withService(checkArchiveLocation({ url, endpoint, region }, 'replica'))))
    const progress = verify ? startProgress('Verifying', 'objects') : undefined
    const onProgress = (done: number, total: number): void => progress?.update(done, total)
    const found = await attend({}, () => survey(replica, { verifies: verify, onProgress })).finally(() =>
      progress?.stop(),
    )
    const newest = found.spans.at(-1)
    await printResult(
      json,
      { ...found, lagMs: newest && Math.max(0, Date.now() - newest.toMs), isVerified: verify },
      describe,
    )
    if (found.problems.length > 0) process.exitCode = EXIT_FAILED
  },
})
