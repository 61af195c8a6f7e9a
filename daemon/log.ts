import {
  closeSync,
  constants,
  fstatSync,
  ftruncateSync,
  openSync,
  readFileSync,
  writeFileSync,
  writeSync,
} from 'node:fs'
import { join } from 'node:path'
import { sentenceOf } from '../src/cli/failure.js'
import { whoseFile } from '../src/cli/users.js'
import { hasCode, messageOf, SegstoreError } from '../src/errors.js'
import { outputMode, PRIVATE_FILE } from '../src/io/modes.js'
import { openOrCreate, openOrCreateFor, otherUserOf } from '../src/io/ownership.js'
import { escapeControls, safeJson } from '../src/terminal/escape.js'
import type { Flags } from './flags.js'

const { O_APPEND, O_NOFOLLOW, O_RDWR, O_WRONLY } = constants

const LOG_FILE = 'cleanerd.log'
/** The log in a store's directory counts toward its `maxBytes`. */
const MAX_STORE_LOG_BYTES = 32 * 1024
/** Lines are dropped while a stalled reader leaves this much unread. */
const MAX_UNREAD_BYTES = 2 ** 20

/** By how many times -d must be given for the level to show. */
const LEVELS = { error: 0, warn: 0, info: 0, debug: 1, trace: 2 }
type Level = keyof typeof LEVELS
type Fields = Record<string, unknown>

/** The log of one store. A line that cannot be written is lost, and the daemon carries on. */
export class Log {
  /** Until a detached daemon has started, its complaints also go here, to be shown by the command that started it. */
  static echo: ((line: string) => void) | undefined
  /** Set once the directory is known to be a store that is ours to look after. */
  mayWriteInStore = false

  constructor(
    private readonly directory: string,
    private readonly flags: Flags,
  ) {}

  /** `event` and `fields` are for programs that read --json. */
  write(level: Level, event: string, message: string, fields?: Fields): void {
    const { json, debugLevel, logFile, foreground, child } = this.flags
    const isComplaint = level === 'error' || level === 'warn'
    if (LEVELS[level] > debugLevel || (child && !isComplaint)) return
    const time = new Date().toISOString()
    const text = escapeControls(`${isComplaint ? `${level}: ` : ''}${this.directory}: ${message}`)
    const record = { time, level, event, store: this.directory, message, ...fields }
    const line = `${json ? safeJson(record) : `${child ? 'segstore-cleanerd:' : time} ${text}`}\n`
    if (isComplaint) Log.echo?.(`segstore-cleanerd: ${text}\n`)
    try {
      if (logFile !== undefined) appendToLogFile(logFile, line, this.flags.directories)
      else if (foreground) print(isComplaint ? process.stderr : process.stdout, line)
      else if (this.mayWriteInStore) appendBounded(join(this.directory, LOG_FILE), line)
    } catch (error) {
      // A full disk is when the cleaner is needed most, so it goes on. Whoever starts it hears of a log that is lost.
      if (hasCode(error, 'ENOSPC', 'EDQUOT', 'EFBIG')) return
      const remedy = 'Remove that file, or give --log-file.'
      const complaint = ['Nothing will be logged:', `${messageOf(error)}.`, whoseFile(error), remedy]
        .filter(Boolean)
        .join(' ')
      Log.echo?.(`segstore-cleanerd: warn: ${escapeControls(complaint)}\n`)
    }
  }

  error(error: unknown, fields?: Fields): void {
    const code = error instanceof SegstoreError ? error.code : undefined
    this.write('error', 'error', [sentenceOf(error), whoseFile(error)].filter(Boolean).join(' '), { code, ...fields })
  }
}

function print(stream: NodeJS.WriteStream, line: string): void {
  if (stream.writable && stream.writableLength < MAX_UNREAD_BYTES) stream.write(line)
}

/** A log that root makes for the stores of one user is that user's, whose own daemon may come next. */
export function appendToLogFile(path: string, text: string, directories: readonly string[]): void {
  const [user, ...others] = directories.map(otherUserOf)
  const isOneUser = user && process.geteuid?.() === 0 && others.every((other) => other?.uid === user.uid)
  const descriptor = isOneUser
    ? openOrCreateFor(path, O_WRONLY | O_APPEND, user, { fileMode: PRIVATE_FILE })
    : openSync(path, 'a', outputMode(path, directories))
  try {
    writeFileSync(descriptor, text)
  } finally {
    closeSync(descriptor)
  }
}

/** At the limit, keeps the newer half. It follows no link, as root must not write where the store's user points it. */
function appendBounded(path: string, line: string): void {
  // Not O_APPEND: Windows does not truncate through such a descriptor.
  const descriptor = openOrCreate(path, O_RDWR | O_NOFOLLOW)
  try {
    let [bytes, position] = [Buffer.from(line), fstatSync(descriptor).size]
    if (position + bytes.length > MAX_STORE_LOG_BYTES) {
      const newer = readFileSync(descriptor).subarray(-MAX_STORE_LOG_BYTES / 2)
      bytes = Buffer.concat([newer.subarray(newer.indexOf('\n') + 1), bytes])
      position = 0
      ftruncateSync(descriptor)
    }
    writeSync(descriptor, bytes, 0, bytes.length, position)
  } finally {
    closeSync(descriptor)
  }
}
