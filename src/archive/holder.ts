// A holder is one directory that keeps objects in the archive. A store and its copy are two holders of one family.
import { createHash } from 'node:crypto'
import { existsSync, readFileSync, realpathSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { ioError } from '../errors.js'
import type { Geometry } from '../format/store-state.js'
import { type Disk, readBytes, withFile, writeFully } from '../io/disk.js'
import { realDisk } from '../io/real-disk.js'
import { STUBS_DIRECTORY } from '../log/stubs.js'

const SEED_BYTES = 16
const MACHINE_ID = '/etc/machine-id'

export interface StorePlace {
  disk: Disk
  directory: string
  geometry: Geometry
  /** Where the store will be moved to, if it is being restored. */
  destination?: string
}

/** Starts the name of every holder that comes from the same store. */
export const familyOf = ({ salt, hashSeed }: Geometry): string => `${digest([salt, hashSeed])}-`

/** Undefined if this directory has never used the archive. */
export function findHolder({ disk, directory, geometry, destination }: StorePlace): string | undefined {
  const path = seedPath(directory)
  return withFile(disk, path, (file) => {
    const seed = readBytes(file, SEED_BYTES, 0)
    if (seed.length < SEED_BYTES) return undefined
    return familyOf(geometry) + digest([seed.toString('hex'), disk === realDisk && whereabouts(path, destination)])
  })
}

/** The name is durable before anything is uploaded under it. */
export async function ensureHolder(place: StorePlace): Promise<string> {
  const { disk, directory } = place
  const path = seedPath(directory)
  try {
    disk.makeDirectory(join(directory, STUBS_DIRECTORY))
    const file = disk.open(path, 'create')
    try {
      if (file.sizeBytes() < SEED_BYTES) writeFully(file, disk.randomBytes(SEED_BYTES), SEED_BYTES, 0)
      await file.sync()
    } finally {
      file.close()
    }
    await disk.syncDirectory(join(directory, STUBS_DIRECTORY))
    await disk.syncDirectory(directory)
  } catch (error) {
    throw ioError(error, `write ${JSON.stringify(path)}`)
  }
  return findHolder(place)!
}

/**
 * What copying a file does not keep. Taking a store for a copy only leaves objects undeleted, and the opposite mistake
 * loses data, so this errs towards the first. The host's name is left out: a container gets a new one at each start.
 */
function whereabouts(path: string, destination: string | undefined): string[] {
  const { ino, birthtimeNs } = statSync(path, { bigint: true })
  const machine = existsSync(MACHINE_ID) ? readFileSync(MACHINE_ID, 'latin1') : ''
  return [
    machine,
    destination ? seedPath(realpathSync(destination)) : realpathSync(path),
    String(ino),
    String(birthtimeNs),
  ]
}

const seedPath = (directory: string): string => join(directory, STUBS_DIRECTORY, 'holder')
const digest = (facts: unknown[]): string =>
  createHash('sha256').update(JSON.stringify(facts)).digest('hex').slice(0, 12)
