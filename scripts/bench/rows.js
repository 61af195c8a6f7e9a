// The rows of the report. `phase` is the work that yields a row; `goals` are least ratios to the best peer, by size.

export const SIZES = {
  small: { count: 1_000_000, valueBytes: 100 },
  large: { count: 100_000, valueBytes: 4096 },
}

const speed = (name, label, { phase = name, goals } = {}) => ({ name, label, phase, goals })
const cost = (name, label, phase = name) => ({ name, label, phase, lowerIsBetter: true })

export const ROWS = [
  speed('fill', 'fill, puts/s', { goals: { small: 2, large: 4 } }),
  speed('overwrite', 'overwrite at random, puts/s', { goals: { small: 2, large: 3 } }),
  speed('get', 'random getSync, /s', { goals: { small: 0.8, large: 1 } }),
  speed('hot', 'getSync on a hot 5%, /s', { goals: { small: 1, large: 1 } }),
  speed('synced', 'one synced put at a time, /s', { goals: { small: 1, large: 1 } }),
  speed('put', 'one awaited put at a time, /s'),
  speed('synced-64', '64 synced writers, puts/s'),
  speed('get-many', 'getMany of 100, keys/s'),
  speed('scan', 'range scans of 100, entries/s'),
  speed('ycsb-a', 'YCSB A (50% updates), /s'),
  speed('ycsb-b', 'YCSB B (5% updates), /s'),
  speed('ycsb-c', 'YCSB C (reads only), /s'),
  speed('ycsb-f', 'YCSB F (50% read-modify-write), /s'),
  speed('readers-1', '1 reader process, gets/s'),
  speed('readers-2', '2 reader processes, gets/s'),
  speed('steady', 'steady state: overwrites/s'),
  speed('split', 'overwrites during a split, puts/s'),
  speed('split-share', 'overwrites during a split ÷ usual rate', { phase: 'split' }),
  speed('split-put-share', 'awaited puts during a split ÷ usual rate', { phase: 'split' }),
  cost('written', 'steady state: bytes written per user byte', 'steady'),
  cost('steady-disk', 'steady state: size on disk ÷ data', 'steady'),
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

/** At the first size only. The last four are of segstore alone, and `own` is their goal. */
export const SHARED_ROWS = [
  speed('shared-put', 'awaited puts of four processes, /s', { goals: { small: 1 } }),
  speed('shared-synced', 'synced puts of four processes, /s', { goals: { small: 2 } }),
  speed('shared-counter', 'increments of one key by four processes, /s', { goals: { small: 0.5 } }),
  speed('shared-counter-least', 'those of the slowest process, /s', { phase: 'shared-counter' }),
  { ...speed('client-get', "a client's random getSync ÷ the owner's"), own: 0.6 },
  { ...speed('lone-get', 'getSync of a lone process, shared ÷ not', { phase: 'lone' }), own: 0.95 },
  { ...speed('lone-put', 'its awaited puts, shared ÷ not', { phase: 'lone' }), own: 0.95 },
  { ...cost('takeover', 'pause when the owner is killed, ms'), own: 1000 },
]
