// The programs from conda-forge that `make interop` drives. scripts/install-programs.sh puts them here.
import { existsSync } from 'node:fs'
import { homedir } from 'node:os'
import { join } from 'node:path'

const ROOT = join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'segstore-ci')

export function installed(path) {
  const program = join(ROOT, path)
  if (existsSync(program)) return program
  throw new Error(`${program} is missing. Run scripts/install-programs.sh.`)
}
