// Files that import cannot read, by their first bytes or their names, and the way to get their data in.
import { readdirSync } from 'node:fs'

const PIPE = 'to "segstore import DIR - --key FIELD"'
const UNPACK = 'Unpack it, and pipe it to "segstore import DIR -".'
const CONVERT = 'Convert it with "iconv -f UTF-32 -t UTF-8".'
const SAVE = 'Save the sheet as CSV, and import that with --key COLUMN.'
const DUMP = `Write its records out as JSON or CSV with its own tools, and pipe them ${PIPE}.`
const through = (name: string): string => `Copy its keys with a few lines that use ${name}: docs/migrating.md has them.`
const COPY = 'Use "segstore copy", or pipe "segstore export" into "segstore import DIR -".'

const LMDB = `an LMDB database. ${through('the lmdb package')}`
const LEVEL = `a LevelDB or RocksDB database. ${through('classic-level')}`
const SPREADSHEET = `a spreadsheet. ${SAVE}`

/** Tested against the first bytes, a character to a byte. The first that matches counts. */
const SIGNATURES: [RegExp, string][] = (
  [
    [String.raw`SQLite format 3\x00`, `an SQLite database. Pipe 'sqlite3 -json FILE "select * from TABLE"' ${PIPE}.`],
    [
      String.raw`\x37\x7f\x06[\x82\x83]`,
      "the write-ahead log of an SQLite database. Start from the database's own file.",
    ],
    [String.raw`(?:.{12}|.{16}|.{24})\xde\xc0\xef\xbe`, LMDB],
    [String.raw`.{16}\xed\xda\x0c\xed`, `a Bolt database. ${DUMP}`],
    [String.raw`.{12}(?:\x62\x31\x05|\x61\x15\x06)\x00`, `a Berkeley DB database. ${DUMP}`],
    [String.raw`[\xcd-\xcf]\x9a\x57\x13`, `a GDBM database. ${DUMP}`],
    [String.raw`(?=.*\x00).{8}DUCK`, `a DuckDB database. Pipe 'duckdb -json FILE "select * from TABLE"' ${PIPE}.`],
    [String.raw`PAR1\x15`, `a Parquet file. ${DUMP}`],
    [String.raw`REDIS\d{4}`, `a Redis dump. Load it into Redis. ${DUMP}`],
    [String.raw`PGDMP\x01`, `a PostgreSQL dump. Restore it, and pipe 'psql --csv -c "table TABLE"' ${PIPE}.`],
    [String.raw`\x6d\xe2\x99\x81`, `a MongoDB archive. Restore it, and pipe mongoexport ${PIPE}.`],
    [String.raw`.{3}\x00[\x01-\x12]_id\x00`, `BSON from MongoDB. Pipe bsondump ${PIPE}.`],
    [
      String.raw`(?:PRAGMA foreign_keys=|BEGIN TRANSACTION;|--\s*(?:--\s*)?(?:PostgreSQL database|MySQL|MariaDB) dump)`,
      `an SQL dump. Load it into its database. ${DUMP}`,
    ],
    [String.raw`(?:\xef\xbb\xbf)?<\?xml `, 'XML. Convert it to JSON or CSV.'],
    [String.raw`(?=.*\x00).{4}segstore`, `a part of a store. ${COPY}`],
    [String.raw`\xd0\xcf\x11\xe0`, SPREADSHEET],
    [String.raw`PK\x03\x04.{26}(?:\[Content_Types\]|_rels/|xl/|docProps/|mimetype)`, SPREADSHEET],
    [String.raw`PK\x03\x04`, `a zip archive. ${UNPACK}`],
    [String.raw`(?=.*\x00).{257}ustar`, `a tar archive. ${UNPACK} For files, there is "segstore fs put".`],
    [String.raw`\x28\xb5\x2f\xfd`, `compressed with zstd. ${UNPACK}`],
    [String.raw`\xfd7zXZ\x00`, `compressed with xz. ${UNPACK}`],
    [String.raw`BZh\d1AY`, `compressed with bzip2. ${UNPACK}`],
    [String.raw`(?:\xff\xfe\x00\x00|\x00\x00\xfe\xff|(?:[ -~]\x00{3}){2}|(?:\x00{3}[ -~]){2})`, `UTF-32. ${CONVERT}`],
  ] as const
).map(([start, what]) => [new RegExp(`^${start}`, 's'), what])

export function refuseBySignature(head: Buffer): void {
  const what = SIGNATURES.find(([signature]) => signature.test(head.toString('latin1')))?.[1]
  if (what) throw new Error(`The input is ${what}`)
}

/** For bytes that are no text. LevelDB's files have no signature at their start. */
export function notText(name = ''): Error {
  if (/(?:\.ldb|\.sst|\b\d{6}\.log|\bMANIFEST-\d+)$/.test(name)) return new Error(`The input is a part of ${LEVEL}`)
  const advice = `If it is another database's file: ${DUMP.replace('W', 'w')} To store it whole, use "segstore fs put".`
  return new Error(
    `The input is binary data, not JSON or CSV. If it is UTF-16, add --encoding utf-16le or utf-16be. ${advice}`,
  )
}

export function refuseDirectory(path: string): never {
  const names = readdirSync(path)
  const kinds: [boolean, string][] = [
    [names.includes('CURRENT') && names.some((name) => name.startsWith('MANIFEST-')), LEVEL],
    [names.includes('data.mdb'), LMDB],
    [names.includes('shard-000'), `a store. ${COPY}`],
  ]
  const what = kinds.find(([matches]) => matches)?.[1] ?? 'a directory. To store its files, use "segstore fs put".'
  throw new Error(`${JSON.stringify(path)} is ${what}`)
}
