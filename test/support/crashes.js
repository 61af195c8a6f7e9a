// The power-cut harness. A layer joins it with a scenario (test/support/key-value-scenario.js is one):
//
//   options                  for `open`; by default 64 KiB segments, and no cleaning unless the workload asks
//   work({ session, history, random, disk })
//                            the workload. It tells `history` of each write and sync (see history.js), and must be
//                            able to start from any state that it can leave: `history.model` holds that state.
//   read(session)            the store's state, as a Map that compares with the model. Also given read-only sessions.
//   resume(…)                optional: a few writes to make after each recovery, with the arguments of `work`
//   visible(state, nowMs)    optional: what `read` should show of a state, if that depends on the time
//   disk                     optional: settings of the SimulatedDisk
//   refusals, faultCodes     optional: error codes that are in order at any time, and after an injected fault
//
// After each crash the store must hold the model's state after some whole write, no earlier than the last one promised,
// and its usage table must equal a recount. Each function resolves to a tally, and rejects with the story of a failure.
// The short form (see form.js) tries only a sample of the crashes and faults, which differs from seed to seed.
import { sample } from './form.js'
import { emptyDisk, live } from './lives.js'
import { seeded } from './random.js'

const FAULTS = {
  read: ['EIO'],
  write: ['EIO', 'ENOSPC', 'short'],
  sync: ['EIO', 'ENOSPC'],
  truncate: ['EIO'],
  create: ['EIO', 'ENOSPC'],
  mkdir: ['ENOSPC'],
  remove: ['EIO'],
  syncDirectory: ['EIO'],
}

const atEnd = (step) => step.action === 'end'

/** Recovers from a crash, and then from crashes taken at about `share` of the steps of that recovery and what follows. */
async function recover(scenario, crash, random, share) {
  const again = () => random.chance(share)
  const plan = { work: share > 0 ? scenario.resume : undefined, cutsAt: again, readsFirst: random.chance(0.25) }
  const { crashes } = await live(scenario, crash, plan)
  for (const second of crashes) await live(scenario, second)
  return 1 + crashes.length
}

/** Cuts the power `cuts` times, and kills the process, at every step of the workload; and again while recovering. */
export async function crashAtEveryStep(scenario, seed, { cuts = 1, againShare = 0.05, sampled = 16 } = {}) {
  const random = seeded(seed)
  const plan = { work: scenario.work, cutsAt: () => cuts, killsAt: (step) => step.action !== 'synced' }
  const { steps, stats, crashes } = await live(scenario, emptyDisk(seed, scenario.disk), plan)
  let crashStates = 0
  for (const crash of sample(crashes, sampled, seed)) crashStates += await recover(scenario, crash, random, againShare)
  return { steps, stats, crashStates }
}

/** Runs the workload once for each way in which each of its steps can fail, then reopens with and without a power cut. */
export async function failEveryStep(scenario, seed, { only = () => true } = {}) {
  const random = seeded(seed)
  const { steps } = await live(scenario, emptyDisk(seed, scenario.disk), { work: scenario.work })
  const tally = { faults: 0, crashStates: 0 }
  for (const { number, action } of sample(
    steps.filter((step) => step.action in FAULTS && only(step)),
    3,
    seed,
  )) {
    for (const fault of FAULTS[action]) {
      const faultAt = (step) => (step.number === number ? fault : undefined)
      const plan = { work: scenario.work, faultAt, cutsAt: atEnd, killsAt: atEnd }
      const [cut, reopened] = (await live(scenario, emptyDisk(seed, scenario.disk), plan)).crashes
      await live(scenario, cut)
      // Pages that a failed sync dropped still read well, so only a later power cut shows whether recovery saved them.
      const cutsAt = (step) => atEnd(step) || random.chance(0.03)
      const { crashes } = await live(scenario, reopened, { work: scenario.resume, cutsAt })
      for (const crash of crashes) await live(scenario, crash)
      tally.faults++
      tally.crashStates += 2 + crashes.length
    }
  }
  return tally
}

/** One store through many lives, with faults, kills and power cuts at random. Each life goes on from a crash of the last. */
export async function crashAtRandom(scenario, seed, { lives = 6, crashShare = 0.1 } = {}) {
  const random = seeded(seed)
  let crash = emptyDisk(seed, scenario.disk)
  let crashStates = 0
  for (let life = 0; life < lives; life++) {
    const faultShare = random.pick([0, 0, 0.002, 0.02])
    const { crashes } = await live(scenario, crash, {
      work: scenario.work,
      faultAt: ({ action }) => (random.chance(faultShare) ? random.pick(FAULTS[action]) : undefined),
      cutsAt: (step) => atEnd(step) || random.chance(crashShare),
      killsAt: (step) => atEnd(step) || random.chance(crashShare / 4),
    })
    ;[crash] = crashes.splice(random.below(crashes.length), 1)
    for (const other of sample(crashes, 3, seed))
      crashStates += await recover(scenario, other, random, random.pick([0, 0, 0, 0.1]))
    crashStates++
  }
  await live(scenario, crash)
  return { crashStates }
}
