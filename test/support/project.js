import { cpSync, mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { startProgram } from './processes.js'
import { scratch } from './scratch.js'

export const inCheckout = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url))

/** Resolves to what the program printed, and rejects with that if it fails. */
export async function succeed(program, args, options) {
  const { status, signal, stdout, stderr } = await startProgram(program, args, { input: '', ...options }).ended
  if (status === 0) return stdout
  throw new Error(`${program} ${args.join(' ')} ended with ${signal ?? status}:\n${stdout}${stderr}`)
}

/** The built package as `npm publish` would send it, and the paths of its files. */
export async function pack() {
  const destination = scratch()
  mkdirSync(destination)
  const args = ['pack', '--json', '--ignore-scripts', '--pack-destination', destination]
  const [{ filename, files }] = JSON.parse(await succeed('npm', args, { cwd: inCheckout('') }))
  return { tarball: join(destination, filename), paths: files.map(({ path }) => path) }
}

/** A user's project, outside the checkout, into which npm has installed what `args` name. */
export async function projectWith(args, env) {
  const cwd = scratch()
  const project = {
    path: (name) => join(cwd, name),
    write: (name, text) => writeFileSync(project.path(name), text),
    run: (program, ...words) => succeed(program, words, { cwd }),
    command: (name, ...words) => project.run(project.path(`node_modules/.bin/${name}`), ...words),
    /** Saves a script and runs it. */
    script(name, text, env) {
      project.write(name, text)
      return succeed(process.execPath, [name], { cwd, env })
    },
  }
  mkdirSync(cwd)
  project.write('package.json', '{ "private": true }')
  await succeed('npm', ['install', '--prefer-offline', '--no-audit', '--no-fund', ...args], { cwd, env })
  cpSync(inCheckout('test/interop/programs'), cwd, { recursive: true })
  return project
}
