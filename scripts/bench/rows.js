// The rows of the report. `phase` is the work that yields a row; `isCharted` puts it in the chart.

export const SIZES = {
  small: { count: 1_000_000, valueBytes: 100 },
  large: { count: 100_000, valueBytes: 4096 },
}

const speed = (name, label, { phase = name, isCharted } = {}) => ({ name, label, phase, isCharted })
const cost = (name, label, phase = name) => ({ name, label, phase, lowerIsBetter: true })

export const ROWS = [
  speed('fill', 'fill, puts/s', { isCharted: true }),
  speed('overwrite', 'overwrite at random, puts/s', { isCharted: true }),
  speed('get', 'random getSync, /s', { isCharted: true }),
  speed('hot', 'getSync on a hot 5%, /s', { isCharted: true }),
  speed('synced', 'one synced put at a time, /s', { isCharted: true }),
  speed('put', 'one awaited put at a time, /s'),
  speed('synced-64', '64 synced writers, puts/s'),
  speed('get-many', 'getMany of 100, keys/s'),
  speed('scan', 'range scans of 100, entries/s'),
  speed('mapped-get', 'random getSync with mmap, /s', { phase: 'mapped' }),
  speed('mapped-scan', 'range scans with mmap, entries/s', { phase: 'mapped' }),
  speed('ycsb-a', 'YCSB A (50% updates), /s'),
  speed('ycsb-b', 'YCSB B (5% updates), /s'),
  speed('ycsb-c', 'YCSB C (reads only), /s'),
  speed('ycsb-f', 'YCSB F (50% read-modify-write), /s'),
  speed('readers-1', '1 reader process, gets/s'),
  speed('readers-2', '2 reader processes, gets/s'),
  speed('steady', 'steady state: overwrites/s'),
  speed('capped', 'the same in equal space: overwrites/s'),
  speed('split', 'overwrites during a split, puts/s'),
  speed('split-share', 'overwrites during a split ÷ usual rate', { phase: 'split' }),
  speed('split-put-share', 'awaited puts during a split ÷ usual rate', { phase: 'split' }),
  cost('written', 'steady state: bytes written per user byte', 'steady'),
  cost('steady-disk', 'steady state: size on disk ÷ data', 'steady'),
  cost('capped-disk', 'in equal space: most on disk ÷ data', 'capped'),
  cost('steady-p99', 'steady state: p99 of a commit, ms', 'steady'),
  cost('steady-delay', 'steady state: longest loop delay, ms', 'steady'),
  cost('put-p99', 'p99 of an awaited put, µs', 'put'),
  cost('synced-p99', 'p99 of a synced put, µs', 'synced'),
  cost('overwrite-p99', 'p99 of a commit of overwrites, ms', 'overwrite'),
  cost('fill-delay', 'longest loop delay in the fill, ms', 'fill'),
  cost('overwrite-delay', 'longest loop delay in overwrites, ms', 'overwrite'),
  cost('first-scan', 'first range scan, ms', 'scan'),
  cost('disk', 'size on disk, MiB', 'overwrite'),
  cost('open', 'time to open, ms'),
  cost('memory', 'RSS added by opening, MiB', 'open'),
  cost('peak-memory', 'peak RSS of the writing process, MiB', 'overwrite'),
]

export const SEQUENTIAL_ROWS = [
  speed('sequential', 'into new space, MB/s'),
  speed('sequential-again', 'written over again, MB/s', { phase: 'sequential' }),
]

/** At the first size only. The last four are of segstore alone. */
export const SHARED_ROWS = [
  speed('shared-put', 'awaited puts of four processes, /s'),
  speed('shared-synced', 'synced puts of four processes, /s'),
  speed('shared-counter', 'increments of one key by four processes, /s'),
  speed('shared-counter-least', 'those of the slowest process, /s', { phase: 'shared-counter' }),
  speed('client-get', "a client's random getSync ÷ the owner's"),
  speed('lone-get', 'getSync of a lone process, shared ÷ not', { phase: 'lone' }),
  speed('lone-put', 'its awaited puts, shared ÷ not', { phase: 'lone' }),
  cost('takeover', 'pause when the owner is killed, ms'),
]
