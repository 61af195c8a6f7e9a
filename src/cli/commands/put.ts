import { fstatSync } from 'node:fs'
import { expiryOf } from '../../api/checks.js'
import { SegstoreError } from '../../errors.js'
import { MAX_VALUE_BYTES } from '../../format/limits.js'
import { withSharedStore } from '../../session/client/shared-session.js'
import { parseDuration } from '../../terminal/units.js'
import { writeChanges } from '../../tools/changes.js'
import { sideEffects } from '../../tools/side-effects.js'
import { parseStructured } from '../../tools/table-form.js'
import { defineCommand, DIRECTORY, JSON_FLAG, parsedOption } from '../command.js'
import { openInput } from '../input.js'
import { FORCE_FLAG, KEY, KEY_OPTIONS, parseKey, RAW_FLAG } from '../keys.js'
import { asPrinted, inFormAt, isOnlyPrinted, peek, refuseOwnTable, tableAt, tableToChange } from '../names.js'
import { printResult, warn } from '../output.js'
import { attend } from '../waiting.js'

async function readStandardInput(): Promise<Buffer> {
  const chunks: Buffer[] = []
  let bytes = 0
  for await (const chunk of (await openInput('-')).stream as AsyncIterable<Buffer>) {
    chunks.push(chunk)
    bytes += chunk.length
    if (bytes <= MAX_VALUE_BYTES) continue
    throw new SegstoreError('SEGSTORE_TOO_LARGE', 'The value is over the limit of 256 MiB. Use "segstore fs put".')
  }
  return Buffer.concat(chunks)
}

/** A dash is a fair value too, so it stands for standard input only if something comes from there. */
async function valueOf(typed: string | undefined): Promise<Buffer> {
  if (typed === undefined) return readStandardInput()
  const text = Buffer.from(typed)
  if (typed !== '-' || process.argv.includes('--')) return text
  const piped = fstatSync(0).isCharacterDevice() ? undefined : await readStandardInput()
  if (piped?.length) return piped
  warn('Nothing is piped in, so the value is the text "-". To store standard input whatever it is, give no value.')
  return text
}

export default defineCommand({
  command: 'put <dir> <key> [value]',
  describe: 'Store a value, durably',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('key', KEY)
      .positional('value', { type: 'string', describe: 'Text. Without it, or with -, standard input is stored' })
      .options({
        ...KEY_OPTIONS,
        ttl: parsedOption('--ttl', 'Expire after this long: milliseconds, or 90s, 2h30m, 7d, never', (typed) =>
          typed === 'never' ? Infinity : parseDuration(typed, 1),
        ),
        compress: { type: 'boolean', describe: 'Deflate the value if that pays' },
        raw: RAW_FLAG,
        force: FORCE_FLAG,
        json: JSON_FLAG,
      })
      .example('$0 put data greeting hello --ttl 1h', 'Store text for an hour')
      .example('$0 put data logo --table images < logo.png', 'Store the bytes of a file'),
  async handler(typed) {
    const table = refuseOwnTable(tableToChange(await tableAt(typed.dir, typed.table), typed.table))
    const args = await inFormAt(typed.dir, table, typed)
    const key = parseKey(args.key, args)
    const given = await valueOf(args.value)
    const value = args.hasStructuredValues ? parseStructured(given) : given
    if (asPrinted(args.key, args) && (await peek(args.dir, (engine) => isOnlyPrinted(engine, table, args.key, args)))) {
      warn(
        `This makes a new key with a backslash in it. To replace the key that is listed as "${args.key}", add --escaped.`,
      )
    }
    const notes = await attend({ dir: args.dir, ifInterrupted: 'The value is stored whole or not at all.' }, () =>
      withSharedStore(args.dir, async (store) => {
        const before = await store.status()
        const expiresAtMs = args.ttl === undefined ? 0 : expiryOf(args.ttl, Date.now()) || Infinity
        const change = { type: 'put', table, key, value, expiresAtMs, compress: args.compress } as const
        await writeChanges(store.engine, [change], { sync: true, force: args.force })
        return sideEffects(before, await store.status())
      }),
    )
    notes.forEach(warn)
    await printResult(args.json, { valueBytes: value.length }, () => [])
  },
})
