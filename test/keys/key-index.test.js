// The index alone, over a stand-in for the log: a list of entries, each of which is live or dead.
import assert from 'node:assert/strict'
import t from 'tap'
import { Entry } from '#src/format/entry.js'
import { runSteps } from '#src/io/turns.js'
import { Records } from '#src/keys/front/records.js'
import { KeyIndex } from '#src/keys/key-index.js'
import { Key } from '#src/keys/key.js'
import { chooseMerge, MOST_RUNS } from '#src/keys/runs/merge-policy.js'
import { RunFile } from '#src/keys/runs/run-file.js'
import { RunFiles } from '#src/keys/runs/run-files.js'
import { Span, toBinary } from '#src/keys/span.js'
import { longOnly } from '../support/form.js'
import { seeded, seedFor } from '../support/random.js'
import { SimulatedDisk } from '../support/simulated-disk.js'

const random = seeded(seedFor(t))
const geometry = { hashSeed: [random.below(2 ** 31), random.below(2 ** 31)], salt: 7 }
const ENTRIES_PER_SEGMENT = 100

/** Few distinct bytes, so that keys share prefixes and differ only in length or in trailing zeros. */
const someKey = () => Buffer.from(Array.from({ length: random.below(12) }, () => random.pick([0, 1, 255])))

class Bench {
  disk = new SimulatedDisk()
  key = new Key(geometry.hashSeed)
  entries = []
  /** By table and key, the live entry. */
  live = new Map()
  /** Segments whose dead bits fail to be read. */
  unreadable = new Set()

  constructor(budgetBytes) {
    this.disk.makeDirectory('/store')
    const log = {
      geometry,
      isLive: (segment, ordinal) => {
        if (this.unreadable.has(segment)) throw new Error('the dead bits could not be read')
        return !this.entries[(segment - 1) * ENTRIES_PER_SEGMENT + ordinal].isDead
      },
      liveRecords: () => this.live.size,
      deaths: () => this.entries.length - this.live.size,
      position: () => ({ commit: this.entries.length, nextSegmentId: 0, heads: [] }),
      liveEntries: (upTo, visit) => this.liveEntries(upTo, visit),
      checkNotOvertaken() {},
      monotonicMs: this.disk.monotonicMs,
      warn: (message) => process.emitWarning(message),
    }
    const filesFor = (mode) => new RunFiles(this.disk, '/store', mode === 'read' ? undefined : () => Infinity)
    this.newIndex = (mode) => new KeyIndex(log, filesFor(mode), budgetBytes)
    this.index = this.newIndex()
  }

  reopen() {
    while (this.index.upkeep.work());
    this.index.upkeep.saveFront()
    while (this.index.upkeep.work());
    const { saved, release } = this.index.save()
    release()
    this.index.close()
    this.index = this.newIndex()
    this.index.resume(saved)
  }

  *liveEntries({ commit }, visit) {
    for (const entry of this.entries.slice(0, commit)) if (!entry.isDead) yield visit(entry)
  }

  delete(table, bytes) {
    const name = `${table}/${toBinary(bytes)}`
    if (this.live.has(name)) this.live.get(name).isDead = true
    this.live.delete(name)
  }

  put(table, bytes) {
    const number = this.entries.length
    const place = { segment: 1 + Math.floor(number / ENTRIES_PER_SEGMENT), ordinal: number % ENTRIES_PER_SEGMENT }
    const fields = {
      table,
      keySource: bytes,
      keyBytes: bytes.length,
      version: number + 1,
      valueBytes: random.below(999),
    }
    const entry = Object.assign(new Entry(), place, fields)
    const [previous, replaced] = [new Entry(), new Entry()]
    const expected = this.live.get(`${table}/${toBinary(bytes)}`)?.version
    this.key.set(table, bytes)
    assert.equal(this.index.stage(this.key, previous) ? previous.version : undefined, expected)
    this.entries.push(entry)
    assert.equal(this.index.put(this.key, entry, replaced) ? replaced.version : undefined, expected)
    this.delete(table, bytes)
    this.live.set(`${table}/${toBinary(bytes)}`, entry)
    this.index.upkeep.afterCommit(1)
  }

  checkGet(table, bytes) {
    const [found, expected] = [new Entry(), this.live.get(`${table}/${toBinary(bytes)}`)]
    this.key.set(table, bytes)
    const facts = ({ segment, ordinal, version, valueBytes }) => [segment, ordinal, version, valueBytes]
    assert.deepEqual(this.index.get(this.key, found) ? facts(found) : undefined, expected && facts(expected))
  }

  checkScan(table, span) {
    const keys = []
    for (let rest = span; rest;) {
      const page = this.index.scan(table, rest, 0, 1 + random.below(300), (entry) => toBinary(entry.key))
      keys.push(...page.rows)
      rest = page.rest
    }
    const expected = [...this.live.values()]
      .filter((entry) => entry.table === table)
      .map((entry) => toBinary(entry.key))
    assert.deepEqual(
      keys,
      expected.filter((key) => span.includes(key)).sort((a, b) => span.compare(a, b)),
    )
  }

  churn(steps) {
    for (let step = 0; step < steps; step++) {
      const [table, bytes] = [random.pick([0, 4]), someKey()]
      if (random.chance(0.3)) this.checkGet(table, bytes)
      else if (random.chance(0.25)) this.delete(table, bytes)
      else this.put(table, bytes)
      if (random.chance(0.05)) this.index.upkeep.work()
      if (!random.chance(0.002)) continue
      const [start, end] = [toBinary(someKey()), random.chance(0.3) ? undefined : toBinary(someKey())]
      this.checkScan(table, new Span(start, end, random.chance(0.5)))
    }
    for (const table of [0, 4]) this.checkScan(table, new Span())
  }

  get files() {
    return this.disk.list('/store/index').map((name) => this.disk.file(`/store/index/${name}`))
  }
}

t.test('an index that fits in memory equals a sorted Map, and writes nothing', async (t) => {
  const bench = new Bench(2 ** 28)
  bench.churn(30_000)
  t.notOk(bench.index.hasRuns)
})

t.test('so does one that spills and merges, within its budget', async (t) => {
  const budgetBytes = 512 * 1024
  const bench = new Bench(budgetBytes)
  bench.churn(60_000)
  t.ok(bench.index.hasRuns)
  t.ok(bench.index.memoryBytes <= budgetBytes, `${bench.index.memoryBytes} bytes`)
  t.ok(bench.index.save().saved.runs.length <= 14)
  bench.index.close()
  t.equal(bench.disk.openFiles, 0)
})

t.test(
  'one page of a scan compares only so many bytes, however long the keys that it has to sort',
  longOnly,
  async (t) => {
    const { compare } = Records.prototype
    let comparedBytes = 0
    Records.prototype.compare = function (ref, source, start, length) {
      comparedBytes += Math.min(this.keyBytes(ref), length)
      return compare.call(this, ref, source, start, length)
    }
    t.teardown(() => (Records.prototype.compare = compare))

    const kinds = {
      'a few keys to each long prefix': (n) => Buffer.from(`${n % 100}`.padEnd(4000, '/') + random.below(2 ** 30)),
      'keys that differ only in how many zeros they end with': () => Buffer.alloc(random.below(4000)),
    }
    for (const [kind, keyOf] of Object.entries(kinds)) {
      const bench = new Bench(2 ** 28)
      let mostBytes = 0
      // The second round is merged with the first.
      for (let round = 0; round < 2; round++) {
        for (let n = 0; n < 2000; n++) bench.put(1, keyOf(n))
        for (let rows = []; rows.length === 0;) {
          comparedBytes = 0
          rows = bench.index.scan(1, Span.of({}), 0, 1, (entry) => entry.version).rows
          mostBytes = Math.max(mostBytes, comparedBytes)
        }
      }
      t.ok(mostBytes < 2 ** 23, kind, { mostBytes })
      bench.checkScan(1, Span.of({}))
    }
  },
)

t.test(
  'a scan does not wait for good behind a writer that adds more than one of its calls can sort',
  longOnly,
  async (t) => {
    for (const [keyBytes, keysPerRound] of [
      [8, 20_000],
      [2000, 1000],
    ]) {
      const bench = new Bench(2 ** 29)
      let rounds = 0
      for (let rows = []; rows.length === 0 && rounds < 8; rounds++) {
        for (let n = 0; n < keysPerRound; n++)
          bench.put(1, Buffer.concat([Buffer.alloc(keyBytes - 8), random.bytes(8)]))
        rows = bench.index.scan(1, Span.of({}), 0, 1, (entry) => entry.version).rows
      }
      t.ok(rounds > 1 && rounds < 8, `keys of ${keyBytes} bytes: ${rounds} rounds`)
      bench.checkScan(1, Span.of({}))
    }
  },
)

const FAILED_SORTS = {
  'a scan': (bench, t) => t.throws(() => bench.checkScan(1, Span.of({})), /could not be read/),
  'writing a run': (bench) => {
    for (bench.index.upkeep.saveFront(); bench.index.upkeep.work(););
    bench.index.upkeep.resumeWork()
  },
  'a write beside a waiting scan': (bench) => {
    for (let n = 0; n < 5000; n++) bench.put(1, Buffer.from(`later ${n}`))
  },
}
for (const [sorter, sort] of Object.entries(FAILED_SORTS)) {
  t.test(`no key is lost when the sorting for ${sorter} fails to read dead bits`, async (t) => {
    const bench = new Bench(2 ** 28)
    for (let n = 0; n < 20_000; n++) bench.put(1, random.bytes(8))
    if (sorter.includes('waiting')) t.same(bench.index.scan(1, Span.of({}), 0, 1, () => true).rows, [])
    for (let n = 0; n < 20; n++) bench.put(1, random.bytes(8))
    bench.unreadable.add(bench.entries.at(-1).segment)
    sort(bench, t)
    bench.unreadable.clear()
    while (bench.index.upkeep.work());
    t.doesNotThrow(() => bench.checkScan(1, Span.of({})))
  })
}

t.test('a changed byte anywhere in a run gives a warning, and no wrong answer', longOnly, async (t) => {
  const warnings = t.capture(process, 'emitWarning')
  for (let round = 0; round < 8; round++) {
    const bench = new Bench(4096)
    bench.churn(600)
    bench.reopen()
    const file = random.pick(bench.files)
    const [byte, position] = [Buffer.alloc(1), random.below(file.cache.sizeBytes)]
    file.read(byte, 0, 1, position)
    file.write(Buffer.of(byte[0] ^ (1 << random.below(8))), position)
    const looker = bench.newIndex('read')
    t.equal(runSteps(looker.resumeIfSound(bench.index.save().saved)).length, 1)
    t.notOk(looker.hasRuns)
    bench.churn(300)
  }
  t.ok(warnings().length > 0)
})

t.test('a commit does one slice of the work that it owes, and writers wait for the rest', async (t) => {
  const bench = new Bench(2 ** 20)
  const { upkeep, log } = bench.index
  const entry = new Entry()
  while (!upkeep.isFrontDue) {
    const ordinal = bench.entries.push({}) - 1
    bench.live.set(ordinal, {})
    bench.key.set(1, `${ordinal}`)
    bench.index.put(bench.key, Object.assign(entry, { segment: 1, ordinal }), new Entry())
  }
  upkeep.saveFront()
  for (let number = 0; number < 3000; number++) {
    bench.key.set(2, `${number}`)
    bench.index.put(bench.key, entry, new Entry())
  }
  let nowMs = 0
  log.monotonicMs = () => nowMs++
  const steps = t.capture(upkeep, 'work', upkeep.work)
  upkeep.afterCommit(500)
  t.equal(steps().length, 1)
  t.ok(upkeep.holdsUpWriters)
  while (upkeep.holdsUpWriters) upkeep.work()
  t.ok(upkeep.isSavingFront, 'only for their share')
})

for (const sizes of [
  [500, 10],
  [10, 500],
]) {
  t.test(
    `closing can finish a small merge while a large one waits, after runs of ${sizes.join(' and ')}`,
    async (t) => {
      const bench = new Bench(2 ** 24)
      const { upkeep } = bench.index
      for (const recordsEach of sizes) {
        for (let run = 0; run < 5; run++) {
          for (let n = 0; n < recordsEach; n++) bench.put(1, Buffer.from(`${recordsEach} ${run} ${n}`))
          upkeep.saveFront()
          while (upkeep.isSavingFront) upkeep.work()
        }
      }
      t.equal(upkeep.mergingRecords, 50)
      while (upkeep.mergingRecords === 50) upkeep.work()
      t.equal(upkeep.mergingRecords, 2500)
    },
  )
}

t.test('small runs do not pile up behind a merge of all runs', async (t) => {
  const runsWith = (small) => [{ records: 8e6 }, ...Array.from({ length: small }, () => ({ records: 5000 }))]
  t.same(chooseMerge(runsWith(5), 5e6), runsWith(5))
  t.same(chooseMerge(runsWith(MOST_RUNS), 5e6), runsWith(MOST_RUNS).slice(1))
})

t.test('a large file of a run loses its name while it is open, and is closed off the event loop', async (t) => {
  const calls = []
  const note = (name) => () => calls.push(name)
  for (const sizeBytes of [1000, 2 ** 24]) {
    const opened = { close: note('close'), closeInBackground: note('close in the background') }
    new RunFile({ id: 1, sizeBytes }, { remove: note('remove') }, 0, opened).remove()
  }
  t.same(calls, ['close', 'remove', 'remove', 'close in the background'])
})

t.test('a string and its UTF-8 bytes are one key', async (t) => {
  const [fromText, fromBytes] = [new Key(geometry.hashSeed), new Key(geometry.hashSeed)]
  for (const text of ['', 'plain', 'naïve ☃', 'x'.repeat(100)]) {
    fromText.set(0, text)
    fromBytes.set(0, Buffer.from(text))
    t.ok(
      fromText.hash === fromBytes.hash &&
        fromText.length === fromBytes.length &&
        fromText.equalsWords(fromBytes.words, 0),
    )
  }
})
