import { readdirSync, readFileSync } from 'node:fs'
import { inCheckout } from './project.js'

export const DOCS = readdirSync(inCheckout('docs'))
  .filter((name) => name.endsWith('.md'))
  .map((name) => `docs/${name}`)
export const PAGES = ['README.md', 'CHANGELOG.md', 'CONTRIBUTING.md', ...DOCS]

export const textOf = (page) => readFileSync(inCheckout(page), 'utf8')

export const blocksOf = (page, language) =>
  [...textOf(page).matchAll(new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\``, 'gms'))].map(([, block]) => block)

/** What a text has between backticks. */
export const codeIn = (text) => [...text.matchAll(/`([^`]+)`/g)].map(([, code]) => code)

/** The rows of the first table after a heading, each as its cells, without the table's own heading. */
export function tableUnder(page, heading) {
  const [, after] = textOf(page).split(`# ${heading}\n`)
  const rows = /(^\|.*\n)+/m.exec(after)[0].trim().split('\n').slice(2)
  return rows.map((row) =>
    row
      .slice(1, -1)
      .split(/(?<!\\)\|/)
      .map((cell) => cell.trim()),
  )
}
