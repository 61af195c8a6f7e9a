import { tmpdir } from 'node:os'
import { ioError } from '../errors.js'
import { ByteReader, ByteWriter } from '../format/bytes.js'
import { KiB } from '../format/limits.js'
import { type DiskFile, readBytes, writeFully } from '../io/disk.js'
import { realDisk } from '../io/real-disk.js'
import { classOf } from './repair/losses.js'
import type { Subject } from './subjects.js'

const PAGE_BYTES = 256 * KiB
const SUBJECT_OVERHEAD_BYTES = 64

/** Any number of keys and files, in bounded memory. The rest go to a temporary file, which ends with the process. */
export class SubjectList implements Iterable<Subject> {
  length = 0
  /** Those of users' tables. */
  keys = 0
  /** A file has many records, and is listed once. */
  private readonly paths = new Set<string>()
  private page: Subject[] = []
  private pageBytes = 0
  private file: DiskFile | undefined
  private readonly pageEnds = [0]

  add(subject: Subject): void {
    const isFile = 'file' in subject
    if (isFile && this.paths.size === this.paths.add(subject.file.toString('latin1')).size) return
    this.length++
    if (!isFile && classOf(subject.table) === 'keys') this.keys++
    this.page.push(subject)
    this.pageBytes += SUBJECT_OVERHEAD_BYTES + (isFile ? subject.file : subject.key).length
    if (this.pageBytes >= PAGE_BYTES) this.spill()
  }

  *[Symbol.iterator](): Generator<Subject> {
    for (let page = 1; page < this.pageEnds.length; page++) {
      const bytes = readBytes(this.file!, this.pageEnds[page] - this.pageEnds[page - 1], this.pageEnds[page - 1])
      const reader = new ByteReader(bytes, 0, bytes.length)
      yield* reader.list((): Subject =>
        reader.varint() ? { file: reader.counted() } : { table: reader.counted().toString(), key: reader.counted() },
      )
    }
    yield* this.page
  }

  private spill(): void {
    const out = new ByteWriter()
    out.list(this.page, (subject) =>
      'file' in subject
        ? out.varints(1).counted(subject.file)
        : out.varints(0).counted(Buffer.from(subject.table)).counted(subject.key),
    )
    const [bytes, position] = [out.finish(), this.pageEnds[this.pageEnds.length - 1]]
    try {
      writeFully((this.file ??= realDisk.openTemporary()), bytes, bytes.length, position)
    } catch (error) {
      throw ioError(error, `keep a list of keys in ${JSON.stringify(tmpdir())}, which TMPDIR can change`)
    }
    this.pageEnds.push(position + bytes.length)
    this.page = []
    this.pageBytes = 0
  }
}
