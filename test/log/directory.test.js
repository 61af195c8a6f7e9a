import { existsSync, mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { open } from '#src/index.js'
import { runTool } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

const LITTER = ['.gitkeep', '.gitignore', '.keep', '.DS_Store', '._data', 'Thumbs.db', 'Desktop.ini', 'lost+found']

function directoryWith(names) {
  const directory = scratch()
  mkdirSync(directory)
  for (const name of names) writeFileSync(join(directory, name), '')
  return directory
}

t.test('a directory with only placeholders and litter takes a store or a copy, and keeps them', async (t) => {
  const [directory, copy] = [directoryWith(LITTER), directoryWith(LITTER)]
  await (await open(directory)).close()
  t.match(await runTool(['copy', directory, copy]), { status: 0 })
  t.ok(LITTER.every((name) => existsSync(join(directory, name)) && existsSync(join(copy, name))))
})

t.test("a project's or a home directory does not, though all its names start with a dot", async (t) => {
  for (const name of ['.git', '.env', '.bashrc', 'notes.txt']) {
    await t.rejects(open(directoryWith(['.gitignore', name])), { code: 'SEGSTORE_NOT_A_STORE', message: name })
  }
})
