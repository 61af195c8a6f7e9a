import { startNode, TOOL, until } from './processes.js'

/** Starts `segstore nbd` and waits until it serves. `child.uri` is where. */
export async function startNbd(t, args) {
  const child = startNode([TOOL, 'nbd', ...args, '--json'])
  t.teardown(() => (child.kill('SIGKILL'), child.ended))
  await until(() => child.output.endsWith('\n') || child.exitCode !== null)
  if (child.exitCode !== null) throw new Error(`the server ended: ${(await child.ended).stderr}`)
  return Object.assign(child, JSON.parse(child.output))
}
