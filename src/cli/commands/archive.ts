import { resolve } from 'node:path'
import type { Argv } from 'yargs'
import { invalid } from '../../errors.js'
import { type ArchiveJob, changedArchive, checkArchiveSettings } from '../../format/archive-settings.js'
import { MAX_SEGMENT_ID } from '../../format/limits.js'
import { realDisk } from '../../io/real-disk.js'
import { readCheckpoint } from '../../log/checkpoint-files.js'
import { escapeControls, escapeText } from '../../terminal/escape.js'
import { counted, formatSize, parseDuration } from '../../terminal/units.js'
import { showArchive } from '../archive-state.js'
import { SERVICE, URL_ARGUMENT } from '../buckets.js'
import { defineCommand, DIRECTORY, integerOption, JSON_FLAG, parsedOption, sizeOption } from '../command.js'
import { EXIT_FAILED } from '../failure.js'
import { printResult } from '../output.js'
import { notingNewStore } from '../users.js'
import { attend } from '../waiting.js'

const SEGMENT = integerOption('--segment', 'Only the segment with this id', { min: 1, max: MAX_SEGMENT_ID })
const RETENTION = parsedOption('--retention', 'How long unused objects are kept for copies; 7d at first', (typed) => {
  if (Number(typed) > 0) throw invalid(`"${typed}" needs a unit, as in 7d or 12h.`)
  return parseDuration(typed, 1)
})
const DONE: Record<ArchiveJob['action'], string> = {
  push: 'Pushed',
  recall: 'Recalled',
  backup: 'The backup is complete. Uploaded',
  forget: '',
}

const JOB_INTERRUPTED =
  'What was transferred stays so; run it again for the rest. If another process has the store open, that finishes the job.'

const ofStore = (yargs: Argv): Argv<{ dir: string; json: boolean | undefined }> =>
  yargs.positional('dir', DIRECTORY).options({ json: JSON_FLAG })

/** The store's owner does the job, with its own credentials. */
async function runJob({ dir, json }: { dir: string; json?: boolean }, job: ArchiveJob): Promise<void> {
  const { withStore } = await import('../../session/client/reach.js')
  const report = await attend({ dir, usesArchive: true, ifInterrupted: JOB_INTERRUPTED }, () =>
    withStore(dir, (store) => store.call('archive', job), { cleaner: 'external' }),
  )
  await printResult(json, report, function* ({ segments, bytes, objectsRemoved, objectsKept }) {
    if (DONE[job.action]) yield `${DONE[job.action]} ${counted(segments, 'segment')}, ${formatSize(bytes)}.`
    if (objectsRemoved > 0 || !DONE[job.action]) yield `Removed ${counted(objectsRemoved, 'unused object')}.`
    if (objectsKept === 0) return
    const until = job.detach ? 'you delete them' : 'the retention has passed'
    yield `Kept ${counted(objectsKept, 'unused object')} for copies of the store, until ${until}.`
  })
}

const state = defineCommand({
  command: '$0 <dir>',
  describe: 'Show what is archived, the last backup, and other holders',
  builder: ofStore,
  handler: ({ dir, json }) => showArchive(dir, json),
})

const attach = defineCommand({
  command: 'attach <dir> <url>',
  describe: 'Give a store an archive, or change its settings',
  builder: (yargs) =>
    ofStore(yargs)
      .positional('url', URL_ARGUMENT)
      .options({
        'local-bytes': { ...sizeOption('--local-bytes', 'How much stays on the local disk'), demandOption: true },
        ...SERVICE,
        retention: RETENTION,
      })
      .example('$0 archive attach data s3://bucket/data --local-bytes 10GiB', 'Keep 10 GiB here, and the rest in S3'),
  handler: async ({ dir, json, url, endpoint, region, localBytes, retention }) => {
    const { withStore } = await import('../../session/client/reach.js')
    const given = checkArchiveSettings({ url, endpoint, region, localBytes, retention })
    // The environment that counts is this command's, and not that of an application that has the store open.
    const change = { archive: changedArchive(readCheckpoint(realDisk, dir).settings.archive, given) }
    await attend({ dir, usesArchive: true, ifInterrupted: 'Run it again.' }, () =>
      withStore(dir, (store) => store.configure(change), { cleaner: 'external' }),
    )
    await showArchive(dir, json)
  },
})

const push = defineCommand({
  command: 'push <dir>',
  describe: 'Upload the coldest segments until the store is within localBytes',
  builder: (yargs) =>
    ofStore(yargs)
      .options({ all: { type: 'boolean', describe: 'Upload every segment' }, segment: SEGMENT })
      .conflicts('all', 'segment')
      .example('$0 archive push data --all', 'Leave only keys on this disk'),
  handler: (args) => runJob(args, { action: 'push', all: args.all, segment: args.segment }),
})

const recall = defineCommand({
  command: 'recall <dir>',
  describe: 'Bring archived segments back to the local disk',
  builder: (yargs) =>
    ofStore(yargs)
      .options({ detach: { type: 'boolean', describe: 'Then stop using the archive' }, segment: SEGMENT })
      .conflicts('detach', 'segment')
      .example('$0 archive recall data --detach', 'Make the store wholly local again'),
  handler: (args) => runJob(args, { action: 'recall', detach: args.detach, segment: args.segment }),
})

const backup = defineCommand({
  command: 'backup <dir>',
  describe: 'Upload what the archive lacks, and a manifest',
  builder: (yargs) => ofStore(yargs).example('$0 archive backup data', 'Back up a store, even while it is in use'),
  handler: (args) => runJob(args, { action: 'backup' }),
})

const restore = defineCommand({
  command: 'restore <url> <dir>',
  describe: 'Rebuild a store from its last backup, in a new directory',
  builder: (yargs) =>
    ofStore(yargs)
      .positional('url', URL_ARGUMENT)
      .options({
        ...SERVICE,
        holder: { type: 'string', requiresArg: true, describe: 'Whose backup, if the prefix has several' },
      })
      .example('$0 archive restore s3://bucket/data data', 'Start again on an empty machine'),
  handler: async ({ dir, json, url, endpoint, region, holder }) => {
    const { restore } = await import('../../archive/restore.js')
    const job = { usesArchive: true, ifInterrupted: 'The store is not restored yet. Run it again.' }
    const restored = await attend(job, () => notingNewStore(dir, () => restore({ url, endpoint, region }, dir, holder)))
    await printResult(json, restored, ({ keys, timeMs }) => [
      `Restored ${counted(keys, 'key')} into ${escapeText(dir)}, as of ${new Date(timeMs).toISOString()}.`,
    ])
  },
})

const verify = defineCommand({
  command: 'verify <dir>',
  describe: 'Download every archived segment, and check it',
  builder: (yargs) =>
    ofStore(yargs)
      .options({ mend: { type: 'boolean', describe: 'Rebuild damaged local summaries from the archive' } })
      .example('$0 archive verify data', 'Find missing or damaged objects before a read does'),
  handler: async ({ dir, json, mend = false }) => {
    const [{ verify }, { keepOwnersOut }] = await Promise.all([
      import('../../archive/verify.js'),
      import('../../tools/keep-owners-out.js'),
    ])
    // Refuses what is no store, before a lock is taken on it.
    readCheckpoint(realDisk, dir)
    const lock = mend ? await attend({ dir, needsLock: true }, () => keepOwnersOut(resolve(dir))) : undefined
    const report = await attend({ usesArchive: true }, () => verify(resolve(dir), mend)).finally(() => lock?.release())
    await printResult(json, report, function* ({ segments, bytes, mendedStubs, damage }) {
      yield* damage.map(({ message }) => escapeControls(message))
      if (mendedStubs > 0) yield `Rebuilt the summaries of ${counted(mendedStubs, 'segment')}.`
      yield `Sound: ${counted(segments, 'archived segment')}, ${formatSize(bytes)}. Damaged: ${damage.length}.`
    })
    if (report.damage.length > 0) process.exitCode = EXIT_FAILED
  },
})

const forget = defineCommand({
  command: 'forget <dir> <holder>',
  describe: 'Delete the backup and objects of a copy that is gone for good',
  builder: (yargs) =>
    ofStore(yargs)
      .positional('holder', { type: 'string', demandOption: true, describe: 'As "segstore archive DIR" lists it' })
      .example('$0 archive forget data 3f9c1a7be204-8d02c6e1f7a5', 'After a restore, let go of the lost machine'),
  handler: (args) => runJob(args, { action: 'forget', holder: args.holder }),
})

export default defineCommand({
  command: 'archive',
  describe: 'Keep cold segments and backups in S3',
  builder: (yargs) =>
    yargs
      .command([state, attach, push, recall, backup, restore, verify, forget])
      .example('$0 archive data', 'See how much is archived, and when the last backup was made'),
})
