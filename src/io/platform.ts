// What differs between systems and runtimes. No other file asks which one it runs on. docs/platforms.md has the table.
//
// Syncing a file is the same everywhere: libuv makes fdatasync into F_FULLFSYNC on macOS, and into FlushFileBuffers on
// Windows. If F_FULLFSYNC fails for any reason, libuv tries F_BARRIERFSYNC and then fsync, which are weaker, and does not
// tell us. It opens files on Windows so that others may read, write and delete them.

export interface Platform {
  /** A flag of `open` that takes an exclusive lock, and the code with which it refuses a second one. */
  readonly lockOnOpen?: { readonly flags: number; readonly heldCode: string }
  readonly hasFlock: boolean
  /** The file that carries the owner's lock. */
  readonly lockFile: string
  /** Whether a directory can be opened, to lock it and to sync it. NTFS journals its directories instead. */
  readonly opensDirectories: boolean
  /** Whether /proc/self/fd names the open files, where it is mounted. */
  readonly hasDescriptorPaths: boolean
  /** Whether O_EXCL opens a block device only if nothing has mounted or claimed it. */
  readonly hasExclusiveDevices: boolean
  /** Whether local sockets are named pipes, which have no place in a directory. */
  readonly hasNamedPipes: boolean
  /** A longer path to a socket is cut short without a word. */
  readonly maxSocketPathBytes: number
  /** Whether SIGTERM can be caught. Elsewhere it ends a process at once. */
  readonly hasSignals: boolean
  /** Whether paths have drives and backslashes, and some names are barred. */
  readonly hasDosPaths: boolean
  /** Whether a file that another program has open, as a virus scanner does, may be refused with EBUSY. */
  readonly hasSharingViolations: boolean
}

const UNIX: Platform = {
  hasFlock: true,
  lockFile: 'owner',
  opensDirectories: true,
  hasDescriptorPaths: false,
  hasExclusiveDevices: false,
  hasNamedPipes: false,
  maxSocketPathBytes: 103,
  hasSignals: true,
  hasDosPaths: false,
  hasSharingViolations: false,
}

const LINUX: Platform = { ...UNIX, hasDescriptorPaths: true, hasExclusiveDevices: true, maxSocketPathBytes: 107 }

/** From <sys/fcntl.h>. libuv hands them to open(2), which then takes the same lock as flock(2). */
const [O_NONBLOCK, O_EXLOCK] = [0x4, 0x20]
const BSD: Platform = { ...UNIX, lockOnOpen: { flags: O_EXLOCK | O_NONBLOCK, heldCode: 'EAGAIN' } }

/** From uv/win.h. It opens a file with no sharing at all, so `owner`, which others read, cannot carry the lock. */
const UV_FS_O_EXLOCK = 0x1000_0000
const WINDOWS: Platform = {
  lockOnOpen: { flags: UV_FS_O_EXLOCK, heldCode: 'EBUSY' },
  hasFlock: false,
  lockFile: 'owner.lock',
  opensDirectories: false,
  hasDescriptorPaths: false,
  hasExclusiveDevices: false,
  hasNamedPipes: true,
  maxSocketPathBytes: 256,
  hasSignals: false,
  hasDosPaths: true,
  hasSharingViolations: true,
}

const PLATFORMS: Partial<Record<NodeJS.Platform, Platform>> = {
  linux: LINUX,
  android: LINUX,
  darwin: BSD,
  freebsd: BSD,
  netbsd: BSD,
  openbsd: BSD,
  win32: WINDOWS,
}

export const platform: Platform = PLATFORMS[process.platform] ?? UNIX

/** Bun and Deno have Node's modules, but neither its libuv nor the V8 interface that fs-ext is built on. */
export const isNode = !process.versions.bun && !process.versions.deno
