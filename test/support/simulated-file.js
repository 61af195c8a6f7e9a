// A file as a kernel and a disk hold it: `cache` is what reads see, `platter` is what has surely reached the disk, and
// `unsynced` lists the changes between them. A sector is never changed in place, so copies of a file share sectors.
export const SECTOR_BYTES = 512
const ZEROS = Buffer.alloc(SECTOR_BYTES)
const sectorsFor = (bytes) => Math.ceil(bytes / SECTOR_BYTES)

/** Sectors and a size. A missing sector is a hole. */
class Contents {
  constructor(sectors = [], sizeBytes = 0) {
    this.sectors = sectors
    this.sizeBytes = sizeBytes
  }

  copy() {
    return new Contents(this.sectors.slice(), this.sizeBytes)
  }

  resize(sizeBytes) {
    const { sectors } = this
    sectors.length = sectorsFor(sizeBytes)
    const [last, usedBytes] = [sectors.at(-1), sizeBytes % SECTOR_BYTES]
    if (last && usedBytes > 0) sectors[sectors.length - 1] = Buffer.from(last).fill(0, usedBytes)
    this.sizeBytes = sizeBytes
  }

  /** A change is `{ sizeBytes }` for a truncation, with `first` and `sectors` for a write. */
  apply({ first, sectors, sizeBytes }) {
    if (!sectors) return this.resize(sizeBytes)
    for (let i = 0; i < sectors.length; i++) this.sectors[first + i] = sectors[i]
    this.sizeBytes = sizeBytes
  }
}

export class SimulatedFile {
  #changeCount = 0
  /** Counted when it is first asked for, and kept up by writes. */
  #allocatedBytes

  constructor(cache = new Contents(), platter = cache.copy(), unsynced = []) {
    this.cache = cache
    this.platter = platter
    this.unsynced = unsynced.map((change) => ({ ...change, number: ++this.#changeCount }))
  }

  get allocatedBytes() {
    return (this.#allocatedBytes ??= this.cache.sectors.reduce((sum, sector) => sum + (sector ? SECTOR_BYTES : 0), 0))
  }

  /** How much of a write fits, if holes may be filled with no more than `freeBytes`. */
  bytesThatFit(length, position, freeBytes) {
    for (let index = Math.floor(position / SECTOR_BYTES); index < sectorsFor(position + length); index++) {
      if (this.cache.sectors[index]) continue
      if ((freeBytes -= SECTOR_BYTES) < 0) return Math.max(0, index * SECTOR_BYTES - position)
    }
    return length
  }

  read(into, start, length, position) {
    const end = Math.min(position + length, this.cache.sizeBytes)
    for (let at = position; at < end;) {
      const sector = this.cache.sectors[Math.floor(at / SECTOR_BYTES)] ?? ZEROS
      const skip = at % SECTOR_BYTES
      const count = Math.min(SECTOR_BYTES - skip, end - at)
      const part = count === SECTOR_BYTES ? sector : new Uint8Array(sector.buffer, sector.byteOffset + skip, count)
      into.set(part, start + at - position)
      at += count
    }
    return Math.max(0, end - position)
  }

  write(bytes, position) {
    const first = Math.floor(position / SECTOR_BYTES)
    const count = sectorsFor(position + bytes.length) - first
    const span = Buffer.allocUnsafe(count * SECTOR_BYTES)
    for (const edge of [0, count - 1]) span.set(this.cache.sectors[first + edge] ?? ZEROS, edge * SECTOR_BYTES)
    span.set(bytes, position % SECTOR_BYTES)
    const sectors = []
    for (let i = 0; i < count; i++) {
      if (!this.cache.sectors[first + i] && this.#allocatedBytes !== undefined) this.#allocatedBytes += SECTOR_BYTES
      sectors.push(new Uint8Array(span.buffer, span.byteOffset + i * SECTOR_BYTES, SECTOR_BYTES))
    }
    this.#change({ first, sectors, sizeBytes: Math.max(this.cache.sizeBytes, position + bytes.length) })
  }

  truncate(sizeBytes) {
    this.#allocatedBytes = undefined
    this.#change({ sizeBytes })
  }

  #change(change) {
    this.cache.apply(change)
    this.unsynced.push({ number: ++this.#changeCount, ...change })
  }

  /** Returns the function that finishes the sync. It covers only the changes made before this call. */
  startSync() {
    const covered = this.#changeCount
    return () => {
      while (this.unsynced[0]?.number <= covered) this.platter.apply(this.unsynced.shift())
    }
  }

  /** As Linux does when writing back fails: reads still show the new bytes, but no later sync will write them. */
  failSync(random) {
    const keptShare = random.pick([0, 0, 0.5])
    for (const { first, sectors, sizeBytes } of this.unsynced.splice(0)) {
      const kept = sectors?.map((sector, i) => (random.chance(keptShare) ? sector : this.platter.sectors[first + i]))
      this.platter.apply({ first, sectors: kept?.map((sector) => sector ?? ZEROS), sizeBytes })
    }
  }

  /** Rot: the bit changes on the disk itself, with no write. */
  flipBit(position, bit) {
    this.#allocatedBytes = undefined
    const index = Math.floor(position / SECTOR_BYTES)
    for (const { sectors } of [this.cache, this.platter]) {
      sectors[index] = Buffer.from(sectors[index] ?? ZEROS)
      sectors[index][position % SECTOR_BYTES] ^= 1 << bit
    }
  }

  copy() {
    return new SimulatedFile(this.cache.copy(), this.platter.copy(), this.unsynced)
  }

  /** The file after a power cut that garbles the unsynced sectors that `isLost(position)` picks, and keeps the rest. */
  afterLosing(isLost, random) {
    const left = this.platter.copy()
    for (const change of this.unsynced) {
      const fateOf = (i) => (isLost((change.first + i) * SECTOR_BYTES) ? garble : keep)
      const sectors = change.sectors?.map((sector, i) => fateOf(i)(left.sectors[change.first + i], sector, random))
      left.apply({ ...change, sectors })
    }
    return new SimulatedFile(left)
  }

  /** One of the states in which a power cut could leave this file. */
  afterPowerCut(random) {
    const left = this.platter.copy()
    if (this.unsynced.length === 0) return new SimulatedFile(left)
    const sizes = [left.sizeBytes, ...this.unsynced.map((change) => change.sizeBytes)]
    const fates = random.pick(FATES)
    for (const change of this.unsynced) {
      const fate = random.pick(fates)
      if (change.sectors) landWrite(left, change, fate, random)
      else if (fate !== drop) left.resize(change.sizeBytes)
    }
    const someSize = random.pick(sizes)
    const partWay = someSize + random.below(this.cache.sizeBytes - someSize)
    const sizesLeft = [someSize, Math.max(Math.min(...sizes), partWay - (partWay % SECTOR_BYTES))]
    const sizeBytes = random.chance(0.6) ? this.cache.sizeBytes : random.pick(sizesLeft)
    const unwritten = random.chance(0.5) ? garbage(random) : undefined
    for (let index = sectorsFor(this.platter.sizeBytes); index < sectorsFor(sizeBytes); index++) {
      left.sectors[index] ??= unwritten
    }
    left.resize(sizeBytes)
    return new SimulatedFile(left)
  }
}

// What may become of one sector of an unsynced write.
const keep = (old, written) => written
const drop = (old) => old
const garble = (old, written, random) => (Buffer.compare(old ?? ZEROS, written) === 0 ? old : garbage(random))
const tear = (old, written, random) => random.pick([keep, drop, garble])(old, written, random)
const nick = (old, written, random) => (random.chance(0.85) ? keep : tear)(old, written, random)

// Each write draws its fate from one of these lists. Even odds for every sector would hardly ever leave a write
// whole, and whole writes beyond a lost one are the hard case.
const FATES = [[keep], [drop], [keep, drop], [keep, keep, keep, drop], [keep, keep, nick], [keep, drop, tear, garble]]

function landWrite(contents, { first, sectors }, fate, random) {
  for (let i = 0; i < sectors.length; i++) {
    contents.sectors[first + i] = fate(contents.sectors[first + i], sectors[i], random)
  }
}

function garbage(random) {
  return random.chance(0.2) ? Buffer.alloc(SECTOR_BYTES, random.pick([0, 0xff])) : random.bytes(SECTOR_BYTES)
}
