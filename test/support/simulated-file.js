// A file as a kernel and a disk hold it: `cache` is what reads see, `platter` is what has surely reached the disk, and
// `unsynced` lists the changes between them. A sector is a Latin-1 string: copies of a file can share it, and it costs
// far less to make and to collect than a Buffer.
export const SECTOR_BYTES = 512
const ZEROS = '\0'.repeat(SECTOR_BYTES)
const asBuffer = (bytes) => (Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length))
const sectorsFor = (bytes) => Math.ceil(bytes / SECTOR_BYTES)

const overlaid = (sector, text, at) =>
  text.length === SECTOR_BYTES ? text : sector.slice(0, at) + text + sector.slice(at + text.length)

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
    if (last && usedBytes > 0) sectors[sectors.length - 1] = last.slice(0, usedBytes) + ZEROS.slice(usedBytes)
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
    if (end <= position) return 0
    const target = asBuffer(into).fill(0, start, start + end - position)
    for (let at = position; at < end;) {
      const sector = this.cache.sectors[Math.floor(at / SECTOR_BYTES)] ?? ZEROS
      const skip = at % SECTOR_BYTES
      const count = Math.min(SECTOR_BYTES - skip, end - at)
      if (sector !== ZEROS) target.latin1Write(skip > 0 ? sector.slice(skip) : sector, start + at - position, count)
      at += count
    }
    return end - position
  }

  write(bytes, position) {
    const first = Math.floor(position / SECTOR_BYTES)
    const text = asBuffer(bytes).latin1Slice()
    const sectors = []
    for (let at = first * SECTOR_BYTES - position; at < text.length; at += SECTOR_BYTES) {
      const old = this.cache.sectors[first + sectors.length]
      if (!old && this.#allocatedBytes !== undefined) this.#allocatedBytes += SECTOR_BYTES
      const sector = overlaid(old ?? ZEROS, text.slice(Math.max(0, at), at + SECTOR_BYTES), Math.max(0, -at))
      sectors.push(sector === ZEROS ? ZEROS : sector)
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
      const [sector, at] = [sectors[index] ?? ZEROS, position % SECTOR_BYTES]
      sectors[index] = overlaid(sector, String.fromCharCode(sector.charCodeAt(at) ^ (1 << bit)), at)
    }
  }

  turnZerosIntoHoles() {
    this.#allocatedBytes = undefined
    for (const { sectors } of [this.cache, this.platter]) {
      for (const [index, sector] of sectors.entries()) if (sector === ZEROS) delete sectors[index]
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
const garble = (old, written, random) => ((old ?? ZEROS) === written ? old : garbage(random))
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
  return random.chance(0.2)
    ? random.pick(['\0', '\xff']).repeat(SECTOR_BYTES)
    : random.bytes(SECTOR_BYTES).latin1Slice()
}
