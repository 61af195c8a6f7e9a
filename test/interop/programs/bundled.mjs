// An application for a bundler. With an argument, it is the second process that the first must keep out.
import { execFileSync } from 'node:child_process'
import { open } from 'segstore'
import { nodeFs } from 'segstore/files'

async function main() {
  if (process.argv[2])
    return console.log(await open('data').catch(({ code, message }) => (code === 'SEGSTORE_LOCKED' ? code : message)))
  const store = await open('data')
  await nodeFs(store).promises.writeFile('/greeting', 'hello')
  const second = execFileSync(process.execPath, [process.argv[1], 'second'], { encoding: 'utf8' })
  console.log(nodeFs(store).readFileSync('/greeting', 'utf8'), second.trim())
  await store.close()
}
main()
