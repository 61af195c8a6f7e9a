import type { CommandModule } from 'yargs'

/** Every command, in the order of --help. Only the one that is run gets loaded. */
export const COMMANDS: Record<string, () => Promise<{ default: CommandModule }>> = {
  // Looking
  info: () => import('./commands/info.js'),
  tables: () => import('./commands/tables.js'),
  du: () => import('./commands/du.js'),
  segments: () => import('./commands/segments.js'),
  map: () => import('./commands/map.js'),
  dump: () => import('./commands/dump.js'),
  find: () => import('./commands/find.js'),
  top: () => import('./commands/top.js'),
  report: () => import('./commands/report.js'),
  advise: () => import('./commands/advise.js'),

  // Keys and values
  init: () => import('./commands/init.js'),
  get: () => import('./commands/get.js'),
  put: () => import('./commands/put.js'),
  delete: () => import('./commands/delete.js'),
  list: () => import('./commands/list.js'),
  count: () => import('./commands/count.js'),
  drop: () => import('./commands/drop.js'),

  // Moving data
  export: () => import('./commands/export.js'),
  changes: () => import('./commands/changes.js'),
  import: () => import('./commands/import.js'),
  copy: () => import('./commands/copy.js'),

  // Upkeep
  clean: () => import('./commands/clean.js'),
  config: () => import('./commands/config.js'),
  resize: () => import('./commands/resize.js'),
  split: () => import('./commands/split.js'),
  upgrade: () => import('./commands/upgrade.js'),
  check: () => import('./commands/check.js'),
  repair: () => import('./commands/repair.js'),

  // Files
  fs: () => import('./commands/fs.js'),

  // Archive and replica
  archive: () => import('./commands/archive.js'),
  replica: () => import('./commands/replica.js'),
  restore: () => import('./commands/restore.js'),

  // Servers
  memcached: () => import('./commands/memcached.js'),
  nbd: () => import('./commands/nbd.js'),

  // The shell
  completion: () => import('./commands/completion.js'),
}
