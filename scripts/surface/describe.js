// All that a release promises, as text: types and error codes, commands and flags, and the fields of JSON output.
import { readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import ts from 'typescript'
import { describeDeclarations } from './declarations.js'
import { describeFlags } from './flags.js'
import { describeJson } from './json.js'

const inProject = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url))

export const SURFACE_FILE = inProject('docs/public-surface.txt')

const LEGEND = 'Under "JSON of", `.name` is a field of an object, and `[]` an item of an array.'

/** Needs a current build. */
export async function describeSurface() {
  const manifest = JSON.parse(readFileSync(inProject('package.json'), 'utf8'))
  const entries = Object.entries(manifest.exports)
    .filter(([, target]) => target.types)
    .map(([subpath, { types }]) => ({ name: manifest.name + subpath.slice(1), path: inProject(types.default) }))
  const { config } = ts.readConfigFile(inProject('tsconfig.json'), ts.sys.readFile)
  const { options, fileNames } = ts.parseJsonConfigFileContent(config, ts.sys, inProject(''))
  const program = ts.createProgram([...entries.map(({ path }) => path), ...fileNames], options)

  const sections = [
    ...describeDeclarations(program, entries, inProject('dist/')),
    ...(await describeFlags(inProject(manifest.bin['segstore-cleanerd']))),
    ...describeJson(program, inProject('')),
  ]
  const body = sections.map(([title, lines]) => `\n== ${title}\n${lines.map((line) => `${line}\n`).join('')}`)
  return `What segstore promises. \`make surface\` writes this file, and a test fails when it is out of date.\n${LEGEND}\n${body.join('')}`
}
