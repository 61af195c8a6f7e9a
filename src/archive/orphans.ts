import { invalid } from '../errors.js'
import { familyOf } from './holder.js'
import { listHolders, readClaim, readManifest, removeClaim, removeManifest, uploaderOf } from './layout.js'
import type { Site } from './site.js'
import { transferEach } from './transfers.js'

/**
 * The one place where segments' objects are deleted, whether cleaning or a crash left them. An object goes only if
 *
 * - this holder uploaded it, or a holder of this family that has since been forgotten, and
 * - no segment here, no claim and no backup names it.
 *
 * The order of the reads matters. A claim is written before its holder's first object, so objects are listed first.
 * A holder names an object in a backup before it drops its claim, and a restore claims it while a backup names it, so
 * claims are read both before and after backups. No upload of this holder may be under way. Returns how many went.
 */
export async function removeOrphans(site: Site): Promise<number> {
  const { bucket, holder, log } = site
  const family = familyOf(log.geometry)
  await site.claim()
  const needed = new Set(site.objectNames())
  const unused = (await bucket.list(`segments/${family}`)).filter((name) => uploaderOf(name) && !needed.has(name))
  if (unused.length === 0) return 0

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

  const orphans = unused.filter((name) => !needed.has(name) && !others.has(uploaderOf(name)!))
  await transferEach(orphans, 1, (name) => bucket.delete(name))
  return orphans.length
}

/** Declares another holder gone for good, with its backup. What only it needed becomes an orphan. */
export async function forget({ bucket, holder, log }: Site, other: string): Promise<void> {
  const family = familyOf(log.geometry)
  const backups = await listHolders(bucket, 'backups', family)
  const known = [...(await listHolders(bucket, 'holders', family)), ...backups]
  if (other === holder || !known.includes(other)) {
    throw invalid(`${JSON.stringify(other)} is no other holder of this store. List them with "segstore archive DIR".`)
  }
  if (backups.length === 1 && backups[0] === other) {
    throw invalid(`${other} has the only backup of this store. Make one with "segstore archive backup DIR" first.`)
  }
  await removeManifest(bucket, other)
  await removeClaim(bucket, other)
}
