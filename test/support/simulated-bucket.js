// The Bucket interface beside a simulated disk. Its requests are steps of that disk, so a crash or a fault may come
// before or after each one. A crash leaves the objects as they are.
import { setImmediate as nextTurn } from 'node:timers/promises'
import { SegstoreError } from '#src/errors.js'

export function simulatedBucket(disk) {
  const { objects } = disk
  const step = async (action, name) => {
    await nextTurn()
    const fault = disk.onStep({ action, path: `s3://simulated/${name}` })
    if (fault && fault !== 'short') throw new SegstoreError('SEGSTORE_IO', `${fault}: ${action} ${name}`)
  }
  const change = async (action, name, apply) => {
    await step(action, name)
    apply()
    await step(action, name)
  }
  return {
    url: 's3://simulated',
    get: (name, range) => step('read', name).then(() => objects.get(name)?.subarray(range?.start, range?.end)),
    list: (start) => step('read', start).then(() => [...objects.keys()].filter((name) => name.startsWith(start))),
    put: (name, body) => change('write', name, () => objects.set(name, Buffer.from(body))),
    delete: (name) => change('remove', name, () => objects.delete(name)),
  }
}
