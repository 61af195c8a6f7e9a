// Every js block in the manual is a whole program that prints what it says, and every link leads somewhere.
import { execFile } from 'node:child_process'
import { existsSync, mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { promisify } from 'node:util'
import t from 'tap'
import { blocksOf, DOCS, PAGES, textOf } from './support/manual.js'
import { inCheckout } from './support/project.js'
import { scratch } from './support/scratch.js'

const root = inCheckout('')

function projectWith(program) {
  const project = scratch()
  mkdirSync(join(project, 'node_modules'), { recursive: true })
  symlinkSync(root, join(project, 'node_modules/segstore'))
  symlinkSync(join(root, 'node_modules/keyv'), join(project, 'node_modules/keyv'))
  writeFileSync(join(project, 'example.mjs'), program)
  return project
}

const run = (cwd) => promisify(execFile)(process.execPath, ['example.mjs'], { cwd })

for (const page of PAGES) {
  for (const [number, program] of blocksOf(page, 'js').entries()) {
    t.test(`example ${number + 1} of ${page} runs`, async (t) => {
      const { stdout } = await run(projectWith(program))
      const promised = program.match(/(?<=\/\/ prints: ).*\n/g)
      if (promised) t.equal(stdout, promised.join(''))
      else t.pass('ends without an error')
    })
  }
}

t.test("the recipe's replica survives the removal of its store", async (t) => {
  const cwd = projectWith(blocksOf('docs/recipes.md', 'js').find((program) => program.includes('takeOver')))
  await run(cwd)
  rmSync(join(cwd, 'data'), { recursive: true })
  t.equal((await run(cwd)).stdout, 'run 2\n')
})

t.test('links lead to files and headings that exist', async (t) => {
  const anchorsOf = (text) =>
    [...text.matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w\- ]/g, '')
        .replaceAll(' ', '-'),
    )
  const broken = PAGES.flatMap((page) =>
    [...textOf(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].flatMap(([link, file, anchor]) => {
      const target = file ? resolve(root, dirname(page), file) : join(root, page)
      const leads = existsSync(target) && (!anchor || anchorsOf(readFileSync(target, 'utf8')).includes(anchor))
      return leads ? [] : `${page}: ${link}`
    }),
  )
  t.same(broken, [])
})

t.test('the README lists every page', async (t) => {
  t.same(
    DOCS.filter((page) => !textOf('README.md').includes(`(${page})`)),
    [],
  )
})
