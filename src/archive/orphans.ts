import { invalid } from '../errors.js'
import { DEFAULT_RETENTION_MS } from '../format/archive-settings.js'
import { familyOf, findHolder } from './holder.js'
import { listHolders, listMarks, readClaim, readManifest, removeClaim, removeManifest } from './layout.js'
import { uploaderOf, writeMark } from './layout.js'
import type { Site } from './site.js'
import { transferEach } from './transfers.js'

export interface Orphans {
  objectsRemoved: number
  /** Unused, but not yet for `retention`. */
  objectsKept: number
}

/**
 * The one place where segments' objects are deleted, whether cleaning, a new backup, `forget` or a crash left them. An
 * object goes once it has been an orphan for `retention`, which leaves time for what the bucket knows nothing of: a
 * copied directory, a clone with this holder's name, or a holder that was forgotten in error.
 *
 * A mark in the bucket says since when, and any store that needs the object removes the mark. No upload of this holder
 * may be under way.
 */
export async function removeOrphans(site: Site): Promise<Orphans> {
  const { bucket, log, settings } = site
  const family = familyOf(log.geometry)
  await site.renewClaim()
  // Marks are listed first, so a mark whose object is not listed has outlived it.
  const marks = await listMarks(bucket, family)
  const stored = (await bucket.list(`segments/${family}`)).filter(uploaderOf)
  const { orphans, needed } = await findOrphans(site, stored)

  const nowMs = log.disk.nowMs()
  const sinceMs = new Map(marks.map(({ object, timeMs }) => [object, timeMs]))
  const isDue = (name: string): boolean =>
    Math.max(0, nowMs - (sinceMs.get(name) ?? nowMs)) >= (settings.retention ?? DEFAULT_RETENTION_MS)
  const due = orphans.filter(isDue)
  const unmarked = orphans.filter((name) => !isDue(name) && !sinceMs.has(name))
  const remaining = new Set(stored)
  for (const name of due) remaining.delete(name)
  const outdated = marks.filter(({ object }) => needed.has(object) || !remaining.has(object))

  await transferEach(due, 1, (name) => bucket.delete(name))
  await transferEach(outdated, 1, ({ name }) => bucket.delete(name))
  await transferEach(unmarked, 1, (name) => writeMark(bucket, name, nowMs))
  return { objectsRemoved: due.length, objectsKept: orphans.length - due.length }
}

/**
 * An object is an orphan if this holder uploaded it, or a holder that has since been forgotten, and no segment here, no
 * claim and no backup names it.
 *
 * The order of the reads matters. A claim is written before its holder's first object, so objects are listed first.
 * A holder names an object in a backup before it drops its claim, and a restore claims it while a backup names it, so
 * claims are read both before and after backups.
 */
async function findOrphans(site: Site, stored: string[]): Promise<{ orphans: string[]; needed: Set<string> }> {
  const { bucket, holder, log } = site
  const family = familyOf(log.geometry)
  const needed = new Set(site.objectNames())
  if (stored.every((name) => needed.has(name))) return { orphans: [], needed }

  const others = new Set<string>()
  const readClaims = async (): Promise<void> => {
    for (const other of await listHolders(bucket, 'holders', family)) {
      if (other === holder) continue
      others.add(other)
      for (const name of (await readClaim(bucket, other))?.borrowed ?? []) needed.add(name)
    }
  }
  await readClaims()
  for (const each of await listHolders(bucket, 'backups', family)) {
    for (const { name } of Object.values((await readManifest(bucket, each))?.objects ?? {})) needed.add(name)
  }
  await readClaims()
  return { orphans: stored.filter((name) => !needed.has(name) && !others.has(uploaderOf(name)!)), needed }
}

/** Declares another holder gone for good, with its backup. What only it needed becomes an orphan. */
export async function forget(site: Site, other: string): Promise<void> {
  const { bucket, holder, log } = site
  const family = familyOf(log.geometry)
  const backups = await listHolders(bucket, 'backups', family)
  const known = [...(await listHolders(bucket, 'holders', family)), ...backups]
  if (other === holder || !known.includes(other)) {
    throw invalid(`${JSON.stringify(other)} is no other holder of this store. List them with "segstore archive DIR".`)
  }
  if (backups.length === 1 && backups[0] === other) {
    throw invalid(`${other} has the only backup of this store. Make one with "segstore archive backup DIR" first.`)
  }
  const directory = await whereOnThisMachine(site, other)
  if (directory !== undefined) {
    const problem = `${other} is not gone: it is the store in ${JSON.stringify(directory)}, which needs its objects.`
    throw invalid(`${problem} If you want it no more, remove that directory first.`)
  }
  await removeManifest(bucket, other)
  await removeClaim(bucket, other)
}

async function whereOnThisMachine({ bucket, log }: Site, holder: string): Promise<string | undefined> {
  try {
    const directory = (await readClaim(bucket, holder))?.directory
    return directory && findHolder({ disk: log.disk, directory, geometry: log.geometry }) === holder
      ? directory
      : undefined
  } catch {
    // Forgetting is how a damaged claim is removed, and another machine's path may mean anything here.
    return undefined
  }
}
