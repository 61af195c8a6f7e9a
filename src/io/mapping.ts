// Reads a file through a memory map, which spares each read its system call. Node has no mmap, so it comes from koffi.
//
// Touching a page beyond the end of the file ends the process. So only the process that alone changes a file's size
// maps it, and every read is checked against that size.
//
// Reads use memcpy, not a typed array over the map: V8 would count that as memory, and collect all garbage at once.
import { invalid, messageOf } from '../errors.js'
import { requireFromHere } from '../require.js'

/** A window takes only address space. */
const WINDOW_BYTES = 2 ** 30
const PROT_READ = 1
const MAP_SHARED = 1
const MAP_FAILED = -1

interface Koffi {
  load(path: null): { func(declaration: string): (...parameters: (number | Uint8Array)[]) => number | bigint }
}

interface Calls {
  /** Gives the window's address, or null if the system refuses. */
  map(descriptor: number, position: number): number | null
  unmap(address: number): void
  copy(into: Uint8Array, address: number, length: number): void
}

let calls: Calls | undefined

/** Throws, with the reason, if files cannot be mapped here. */
export function prepareMapping(): Calls {
  try {
    return (calls ??= loadCalls())
  } catch (error) {
    const reason = messageOf(error).split('\n')[0]
    throw invalid(`mmap needs the optional package koffi, on a 64-bit Unix (${reason}). Install it, or leave mmap out.`)
  }
}

function loadCalls(): Calls {
  if (process.platform === 'win32' || /^(arm|ia32)$/.test(process.arch)) throw new Error('this is another system')
  const koffi = requireFromHere('koffi') as Koffi
  const libc = koffi.load(null)
  const mmap = libc.func('intptr_t mmap(intptr_t at, size_t length, int protection, int flags, int fd, int64_t offset)')
  const munmap = libc.func('int munmap(intptr_t at, size_t length)')
  return {
    map(descriptor, position) {
      const address = Number(mmap(0, WINDOW_BYTES, PROT_READ, MAP_SHARED, descriptor, position))
      return address === MAP_FAILED ? null : address
    },
    unmap: (address) => void munmap(address, WINDOW_BYTES),
    copy: libc.func('void memcpy(void *into, intptr_t from, size_t length)'),
  }
}

export class Mapping {
  private readonly calls = prepareMapping()
  /** The address of each window, or null where the system has refused a map. */
  private readonly windows: (number | null | undefined)[] = []
  /** The file is at least this long. */
  private knownBytes = 0

  constructor(
    private readonly descriptor: number,
    private readonly sizeBytes: () => number,
  ) {}

  /** Returns false if the bytes have to be read in the ordinary way. */
  read(into: Uint8Array, start: number, length: number, position: number): boolean {
    // Nothing else keeps memcpy within the buffer and the file.
    if (!(start >= 0 && length > 0 && position >= 0 && start + length <= into.length)) return false
    if (position + length > this.knownBytes && position + length > (this.knownBytes = this.sizeBytes())) return false
    const number = Math.floor(position / WINDOW_BYTES)
    const offset = position - number * WINDOW_BYTES
    if (this.windows[number] === undefined) {
      this.windows[number] = this.calls.map(this.descriptor, number * WINDOW_BYTES)
    }
    const window = this.windows[number]
    if (!window || offset + length > WINDOW_BYTES) return false
    this.calls.copy(start === 0 ? into : into.subarray(start), window + offset, length)
    return true
  }

  /** Call before the file shrinks. */
  forgetSize(): void {
    this.knownBytes = 0
  }

  close(): void {
    for (const window of this.windows.splice(0)) if (window) this.calls.unmap(window)
  }
}
