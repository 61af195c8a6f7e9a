import { expiryOf } from '../../api/checks.js'
import { SegstoreError } from '../../errors.js'
import { MAX_VALUE_BYTES } from '../../format/limits.js'
import { withStore } from '../../session/client/reach.js'
import { defineCommand, DIRECTORY, JSON_FLAG, parsedOption } from '../command.js'
import { FORCE_FLAG, KEY, KEY_OPTIONS, parseKey, tableOf, typedText } from '../keys.js'
import { printResult, warn } from '../output.js'

const UNIT_MS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 }

function parseDurationMs(typed: string): number {
  const [, count, unit = 'ms'] = /^(\d+(?:\.\d+)?) *(ms|s|m|h|d)?$/.exec(typed) ?? []
  if (count === undefined) throw new Error(`"${typed}" is not a time. Write it like 1500ms, 30s, 10m, 2h or 7d.`)
  return Number(count) * UNIT_MS[unit]
}

async function readStandardInput(): Promise<Buffer> {
  if (process.stdin.isTTY) warn('Type the value, then Ctrl-D.')
  const chunks: Buffer[] = []
  let bytes = 0
  for await (const chunk of process.stdin as AsyncIterable<Buffer>) {
    chunks.push(chunk)
    bytes += chunk.length
    if (bytes <= MAX_VALUE_BYTES) continue
    throw new SegstoreError('SEGSTORE_TOO_LARGE', 'The value is over the limit of 256 MiB. Use "segstore fs put".')
  }
  return Buffer.concat(chunks)
}

export default defineCommand({
  command: 'put <dir> <key> [value]',
  describe: 'Store a value, durably',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('key', KEY)
      .positional('value', { type: 'string', describe: 'Text. Without it, standard input is stored' })
      .options({
        ...KEY_OPTIONS,
        ttl: parsedOption('--ttl', 'Expire after this long: milliseconds, or 30s, 10m, 2h, 7d', parseDurationMs),
        compress: { type: 'boolean', describe: 'Deflate the value if that pays' },
        force: FORCE_FLAG,
        json: JSON_FLAG,
      })
      .example('$0 put data greeting hello --ttl 1h', 'Store text for an hour')
      .example('$0 put data logo --table images < logo.png', 'Store the bytes of a file'),
  async handler(args) {
    const key = parseKey(args.key, args)
    const value =
      args.value === undefined ? await readStandardInput() : typedText(args.value, 'Give it on standard input.')
    await withStore(args.dir, (store) => {
      const expiresAtMs = args.ttl === undefined ? 0 : expiryOf(args.ttl, Date.now())
      return store.write(
        [{ type: 'put', table: tableOf(args), key, value, expiresAtMs, compress: args.compress }],
        true,
        args.force,
      )
    })
    await printResult(args.json, { valueBytes: value.length }, () => [])
  },
})
