// The Disk interface in memory, with all the liberties that a real disk may take. A crash does not disturb the running
// disk: `afterPowerCut()` and `afterKill()` return a new one, so a single run yields a crash at each of its steps.
import assert from 'node:assert/strict'
import { sep } from 'node:path'
import { basename, dirname } from 'node:path/posix'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { seeded } from './random.js'
import { SimulatedFile } from './simulated-file.js'

const DIRECTORY = Symbol('directory')
const START_MS = Date.UTC(2030, 0, 1)

const systemError = (code, action, path) => Object.assign(new Error(`${code}: ${action} '${path}'`), { code })

/** On Windows, the store's paths come with a drive and backslashes. */
export const simulatedPath = (path) => (sep === '/' ? path : path.replace(/^[A-Z]:/, '').replaceAll(sep, '/'))

export class SimulatedDisk {
  /**
   * Called before each step with `{ action, path, position?, length? }`. The actions are read, write, truncate, create,
   * mkdir, remove, rename, sync and syncDirectory, and `synced` when a sync off the event loop is about to finish. It may
   * return a fault for the step: an error code, or 'short' to make a write take only some of its bytes.
   */
  onStep = () => undefined
  /** Holes take no room, and overwriting needs none. */
  capacityBytes = Infinity
  /** The capacities of other disks, by the directories that they are mounted on. */
  mounts = {}
  /** The sizes of block devices, by their paths. */
  devices = new Map()
  /** What a sync adds to the monotonic clock. Under a millisecond, the store may sync on the event loop. */
  syncMs = 5
  /** A promise that every sync off the event loop waits for. */
  beforeSync = undefined
  ignoresSyncs = false
  readOnly = false
  openFiles = 0
  /** The archive's, for simulated-bucket.js. */
  objects = new Map()

  #entries = new Map([['/', DIRECTORY]])
  #durableEntries = new Map(this.#entries)
  #locked = new Set()
  #nowMs = START_MS
  #monotonicMs = 0
  #random
  #crashRandom

  constructor(seed = 0, settings = {}) {
    this.#random = seeded(seed)
    // Apart, so that looking at a crash does not change how the run goes on.
    this.#crashRandom = seeded(this.#random.below(2 ** 31))
    Object.assign(this, settings)
  }

  open(path, mode) {
    path = simulatedPath(path)
    const deviceBytes = this.devices.get(path)
    if (mode === 'exclusive' && this.#locked.has(path)) throw systemError('EBUSY', 'open', path)
    if (mode !== 'read' && this.readOnly) throw systemError('EROFS', 'open', path)
    if (mode === 'create' && !this.#entries.has(path)) this.#add('create', path, new SimulatedFile())
    const file = this.file(path)
    if (mode === 'exclusive') this.#locked.add(path)
    let isOpen = true
    this.openFiles++
    const step = (action, details) => {
      if (!isOpen || (mode === 'read' && action !== 'read')) throw systemError('EBADF', action, path)
      return action === 'sync' ? this.onStep({ action, path }) : this.#step(action, path, details)
    }
    const startSync = () => this.#startSync(file, path, step('sync'))
    return {
      read: (into, start, length, position) => {
        step('read', { position, length })
        return file.read(into, start, length, position)
      },
      write: (from, start, length, position) => {
        if (step('write', { position, length }) === 'short') length = 1 + this.#random.below(length - 1)
        assert.ok(!(position + length > deviceBytes), 'a write stays within its device')
        return this.#write(file, path, from.subarray(start, start + length), position)
      },
      truncate: (sizeBytes) => {
        if (deviceBytes) throw systemError('EINVAL', 'ftruncate', path)
        step('truncate', { position: sizeBytes })
        file.truncate(sizeBytes)
      },
      sync: async () => this.#finishLater(path, startSync()),
      syncNow: () => startSync()(),
      sizeBytes: () => (deviceBytes ? 0 : file.cache.sizeBytes),
      isLinked: () => this.#entries.get(path) === file,
      isAt: (other) => this.#entries.get(simulatedPath(other)) === file,
      close: () => {
        if (isOpen && mode === 'exclusive') this.#locked.delete(path)
        if (isOpen) this.openFiles--
        isOpen = false
      },
    }
  }

  /** It lies on another disk, which is never full and never fails. */
  openTemporary() {
    const file = new SimulatedDisk().open('/temporary', 'create')
    let isOpen = true
    this.openFiles++
    const close = () => {
      if (isOpen) this.openFiles--
      isOpen = false
      file.close()
    }
    return { ...file, close }
  }

  describe(path) {
    path = simulatedPath(path)
    const entry = this.#entries.get(path)
    const kind = entry === DIRECTORY ? 'directory' : this.devices.has(path) ? 'device' : 'file'
    return entry && { kind, realPath: path, identity: path, birth: 'simulated', volume: this.#volumeOf(path) }
  }

  freeBytes(path = '/') {
    return Math.min(this.#freeBytesAt(simulatedPath(path)), 2 ** 40)
  }

  list(directory) {
    directory = simulatedPath(directory)
    this.#needDirectory(directory)
    return [...this.#entries.keys()].filter((path) => isIn(directory, path)).map((path) => basename(path))
  }

  makeDirectory(path) {
    path = simulatedPath(path)
    if (this.#entries.get(path) === DIRECTORY) return undefined
    if (this.#entries.has(path)) throw systemError('EEXIST', 'mkdir', path)
    const first = this.makeDirectory(dirname(path))
    this.#add('mkdir', path, DIRECTORY)
    return first ?? path
  }

  remove(path) {
    path = simulatedPath(path)
    this.file(path)
    this.#step('remove', path)
    this.#entries.delete(path)
  }

  removeTree(path) {
    for (const each of treeOf(this.#entries, simulatedPath(path)).reverse()) {
      this.#step('remove', each)
      this.#entries.delete(each)
    }
  }

  /** Until both directories have been synced, a power cut may leave either name, both or neither. */
  rename(from, to) {
    ;[from, to] = [from, to].map(simulatedPath)
    assert.ok(this.#entries.has(from) && !this.#entries.has(to), 'a rename has a source, and a free target')
    this.#step('rename', from)
    const moved = (path) => to + path.slice(from.length)
    for (const path of treeOf(this.#durableEntries, to)) if (path !== to) this.#durableEntries.delete(path)
    for (const path of treeOf(this.#durableEntries, from))
      if (path !== from) this.#durableEntries.set(moved(path), this.#durableEntries.get(path))
    for (const path of treeOf(this.#entries, from)) {
      this.#entries.set(moved(path), this.#entries.get(path))
      this.#entries.delete(path)
    }
  }

  async syncDirectory(directory) {
    directory = simulatedPath(directory)
    this.#needDirectory(directory)
    this.#step('syncDirectory', directory)
    const covered = [...this.#entries].filter(([path]) => isIn(directory, path))
    await this.#finishLater(directory, () => {
      if (this.ignoresSyncs) return
      for (const path of this.#durableEntries.keys()) if (isIn(directory, path)) this.#durableEntries.delete(path)
      for (const [path, entry] of covered) this.#durableEntries.set(path, entry)
    })
  }

  async tryLock(directory) {
    directory = simulatedPath(directory)
    this.#needDirectory(directory)
    if (this.#locked.has(directory)) return undefined
    this.#locked.add(directory)
    return { release: () => this.#locked.delete(directory) }
  }

  nowMs = () => this.#nowMs
  monotonicMs = () => (this.#monotonicMs += 0.01)
  randomBytes = (count) => this.#random.bytes(count)

  // The rest is for tests, and no part of the Disk interface.

  /** The time of day moves only by this. */
  advance(ms) {
    this.#nowMs += ms
    this.#monotonicMs += Math.max(0, ms)
  }

  file(path) {
    const entry = this.#entries.get(simulatedPath(path))
    if (entry instanceof SimulatedFile) return entry
    throw systemError(entry ? 'EISDIR' : 'ENOENT', 'open', path)
  }

  /** Adds a block device, with `contents` at its start and zeros after them. */
  attachDevice(path, sizeBytes, contents = Buffer.alloc(0)) {
    const file = new SimulatedFile()
    file.truncate(sizeBytes)
    if (contents.length > 0) file.write(contents, 0)
    file.startSync()()
    this.devices.set(path, sizeBytes)
    for (const entries of [this.#entries, this.#durableEntries]) entries.set('/dev', DIRECTORY).set(path, file)
  }

  get usedBytes() {
    return this.usedBytesOf('/')
  }

  usedBytesOf(volume) {
    const entries = [...this.#entries].filter(([path]) => this.#volumeOf(path) === volume)
    return entries.reduce((sum, [, entry]) => sum + (entry.allocatedBytes ?? 0), 0)
  }

  /** The disk as the next process finds it if this one dies now. What is unsynced is there, and still unsynced. */
  afterKill() {
    const copies = new Map([[DIRECTORY, DIRECTORY]])
    const copyOf = (entry) => copies.get(entry) ?? copies.set(entry, entry.copy()).get(entry)
    const copyAll = (entries) => new Map([...entries].map(([path, entry]) => [path, copyOf(entry)]))
    return this.#successor(copyAll(this.#entries), copyAll(this.#durableEntries))
  }

  /** One of the states in which a power cut now could leave the disk. Each call draws another. */
  afterPowerCut() {
    const left = new Map([['/', DIRECTORY]])
    for (const path of [...new Set([...this.#entries.keys(), ...this.#durableEntries.keys()])].sort()) {
      const isKept = this.#crashRandom.chance(0.7) || path.startsWith('/dev')
      const entry = (isKept ? this.#entries : this.#durableEntries).get(path)
      if (!entry || !left.has(dirname(path))) continue
      left.set(path, entry === DIRECTORY ? entry : entry.afterPowerCut(this.#crashRandom))
    }
    return this.#successor(left, new Map(left))
  }

  /** A power cut made to order: it garbles the unsynced sectors that `isLost(path, position)` picks, and no others. */
  afterLosing(isLost = () => true) {
    const left = new Map(this.#entries)
    for (const [path, entry] of left) {
      if (entry === DIRECTORY) continue
      left.set(
        path,
        entry.afterLosing((position) => isLost(path, position), this.#crashRandom),
      )
    }
    return this.#successor(left, new Map(left))
  }

  #successor(entries, durableEntries) {
    const { capacityBytes, mounts, syncMs, ignoresSyncs } = this
    const disk = new SimulatedDisk(this.#crashRandom.below(2 ** 31), { capacityBytes, mounts, syncMs, ignoresSyncs })
    disk.devices = new Map(this.devices)
    disk.objects = new Map(this.objects)
    disk.#entries = entries
    disk.#durableEntries = durableEntries
    disk.#nowMs = this.#nowMs
    return disk
  }

  #volumeOf(path) {
    if (this.devices.has(path)) return path
    return Object.keys(this.mounts).find((mount) => `${path}/`.startsWith(`${mount}/`)) ?? '/'
  }

  #freeBytesAt(path) {
    const volume = this.#volumeOf(path)
    const capacityBytes = volume === '/' ? this.capacityBytes : (this.mounts[volume] ?? Infinity)
    return capacityBytes === Infinity ? Infinity : capacityBytes - this.usedBytesOf(volume)
  }

  #step(action, path, details) {
    if (this.readOnly && action !== 'read') throw systemError('EROFS', action, path)
    const fault = this.onStep({ action, path, ...details })
    if (fault && fault !== 'short') throw systemError(fault, action, path)
    return fault
  }

  #needDirectory(path) {
    const entry = this.#entries.get(simulatedPath(path))
    if (entry !== DIRECTORY) throw systemError(entry ? 'ENOTDIR' : 'ENOENT', 'open', path)
  }

  #add(action, path, entry) {
    this.#needDirectory(dirname(path))
    this.#step(action, path)
    this.#entries.set(path, entry)
  }

  #write(file, path, bytes, position) {
    if (bytes.length === 0) return 0
    const length = file.bytesThatFit(bytes.length, position, this.#freeBytesAt(path))
    if (length === 0) throw systemError('ENOSPC', 'write', path)
    file.write(bytes.subarray(0, length), position)
    return length
  }

  /** A failing sync drops its pages at once, so another sync of the file may succeed before this one reports. */
  #startSync(file, path, fault) {
    const fails = fault && fault !== 'short'
    if (fails) file.failSync(this.#random)
    const finish = file.startSync()
    return () => {
      this.#monotonicMs += this.syncMs
      if (fails) throw systemError(fault, 'fdatasync', path)
      if (!this.ignoresSyncs) finish()
    }
  }

  /** Syncs take different numbers of turns, so they finish in any order. */
  async #finishLater(path, finish) {
    for (let turns = 1 + this.#random.below(3); turns > 0; turns--) await nextTurn()
    if (this.beforeSync) await this.beforeSync
    this.onStep({ action: 'synced', path })
    finish()
  }
}

const isIn = (directory, path) => path !== '/' && dirname(path) === directory
const treeOf = (entries, root) => [...entries.keys()].filter((path) => `${path}/`.startsWith(`${root}/`))
