import { seeded } from './random.js'
import { SimulatedDisk } from './simulated-disk.js'
import { SimulatedMachine } from './simulated-machine.js'
import { DIRECTORY, openStoreOn, SEGMENT_BYTES } from './simulated-store.js'

/** Two processes on a simulated machine. `counts` is a table of the client's. */
export async function ownerAndClient(t, options) {
  const disk = new SimulatedDisk()
  const machine = new SimulatedMachine(disk, seeded(1))
  const join = ({ wiring }) =>
    openStoreOn(wiring.disk, DIRECTORY, { shared: true, segmentSize: SEGMENT_BYTES, ...options }, wiring)
  const [owner, client] = [await join(machine.spawn()), await join(machine.spawn())]
  t.teardown(() => client.close().finally(() => owner.close().catch(() => {})))
  return { disk, owner, client, counts: client.table('counts', { encoding: 'json' }) }
}
