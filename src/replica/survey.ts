import type { Origin } from '../archive/layout.js'
import { transferEach } from '../archive/transfers.js'
import { hasCode, messageOf } from '../errors.js'
import { MiB } from '../format/limits.js'
import { download } from '../remote/bucket.js'
import { type Base, objectsOf, type Replica } from './replica.js'

export interface Span {
  fromMs: number
  toMs: number
}

export interface Survey {
  url: string
  /** The moments that can be restored, oldest first. Between two spans lies a gap. */
  spans: Span[]
  bases: number
  logObjects: number
  /** Of the bases and the log since the oldest. */
  bytes: number
  writer: Origin | undefined
  /** Objects that are missing or damaged. */
  problems: string[]
}

export interface SurveyOptions {
  /** Download every object, and check it. */
  verifies?: boolean | undefined
  onProgress?: ((done: number, total: number) => void) | undefined
}

/** What a replica holds. Without `verifies` it reads only the bases, and notices missing objects but not damaged ones. */
export async function survey(replica: Replica, { verifies, onProgress }: SurveyOptions = {}): Promise<Survey> {
  const problems: string[] = []
  const noting = <T>(work: Promise<T>): Promise<T | undefined> =>
    work.catch((error: unknown) => {
      if (!hasCode(error, 'SEGSTORE_CORRUPT')) throw error
      if (!problems.includes(messageOf(error))) problems.push(messageOf(error))
      return undefined
    })
  const head = await replica.head()
  if (!head) throw replica.absent()
  const bases: Base[] = []
  for (const sequence of await replica.baseSequences(head)) {
    const base = sequence <= head.sequence && (await noting(replica.base(sequence)))
    if (base) bases.push(base)
  }
  const first = bases[0]?.header ?? head
  const sequences = (await replica.sequencesAfter(first.after)).filter((sequence) => sequence <= head.sequence)
  const sound = new Set(sequences)
  const segments = new Map(bases.flatMap(objectsOf).map((object) => [object.name, object]))
  const stored = new Set(await replica.bucket.list('base-segments/'))

  let done = 0
  const check = async (names: Set<unknown>, name: unknown, read: () => Promise<unknown>): Promise<void> => {
    if ((verifies || !names.has(name)) && !(await noting(read()))) names.delete(name)
    onProgress?.(++done, segments.size + sequences.length)
  }
  const segmentBytes = bases[0]?.checkpoint.geometry.segmentBytes ?? MiB
  await transferEach([...segments.values()], segmentBytes, (each) =>
    check(stored, each.name, () => download(replica.bucket, each)),
  )
  await transferEach(sequences, 8 * MiB, (sequence) => check(sound, sequence, () => replica.read(sequence)))
  const listed = new Set(sequences)
  for (let sequence = first.after + 1; sequence <= head.sequence; sequence++) {
    if (!listed.has(sequence) && (listed.has(sequence - 1) || sequence === first.after + 1))
      problems.push(replica.missing(sequence).message)
  }

  const restarts = new Set(bases.filter(({ header }) => header.kind === 'restart').map(({ header }) => header.sequence))
  const spans: Span[] = []
  let reached = 0
  for (const { header, objects } of bases) {
    if (header.sequence <= reached || !Object.values(objects).every(({ name }) => stored.has(name))) continue
    let last = header.after
    while (sound.has(last + 1) && (last + 1 <= header.sequence || !restarts.has(last + 1))) last++
    if (last < header.sequence) continue
    spans.push({
      fromMs: header.timeMs,
      toMs: (await noting(replica.header((reached = last))))?.timeMs ?? header.timeMs,
    })
  }

  const claim = head.claim > head.base ? await noting(replica.read(head.claim)) : undefined
  const origin = claim ? (JSON.parse(claim.body.toString()) as Origin) : bases.at(-1)
  const before = first.after > 0 ? await replica.header(first.after + 1).catch(() => first) : undefined
  const baseBytes = [...segments.values()].reduce((sum, { bytes }) => sum + bytes, 0)
  return {
    url: replica.url,
    spans,
    bases: bases.length,
    logObjects: sequences.length,
    bytes: baseBytes + head.storedBytes - (before?.storedBytes ?? 0),
    writer: origin && { host: origin.host, directory: origin.directory },
    problems,
  }
}
