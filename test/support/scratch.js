import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

const root = mkdtempSync(join(tmpdir(), 'segstore-test-'))
process.on('exit', () => rmSync(root, { recursive: true, force: true }))
let count = 0

/** A path that does not exist yet, removed when the test process ends. */
export const scratch = () => join(root, `${++count}`)
