import type { CommandModule } from 'yargs'

/** Every command, in the order of --help. Only the one that is run gets loaded. */
export const COMMANDS: Record<string, () => Promise<{ default: CommandModule }>> = {
  // Looking
  info: () => import('./commands/info.js'),
  segments: () => import('./commands/segments.js'),
  map: () => import('./commands/map.js'),
  advise: () => import('./commands/advise.js'),

  // Keys and values

  // Moving data

  // Upkeep

  // Files
  fs: () => import('./commands/fs.js'),

  // Archive

  // Servers
  memcached: () => import('./commands/memcached.js'),
  nbd: () => import('./commands/nbd.js'),

  // The shell
  completion: () => import('./commands/completion.js'),
}
