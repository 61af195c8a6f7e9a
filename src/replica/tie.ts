// What a store remembers of its replica, and what follows from that.
import { join } from 'node:path'
import { SegstoreError } from '../errors.js'
import type { ReplicaTie, Term } from '../format/store-state.js'
import { CHECKPOINT_NAMES } from '../log/directory.js'
import type { Log } from '../log/log.js'
import type { Header } from './objects.js'
import { isoTime } from './replica.js'

/** Holds a follower's place in the replica. It is never sent. */
export const PLACE_TABLE = '\0replica'

/** What a copy of the directory does not keep, and a rename or another mount does. */
export const homeOf = ({ disk, directory }: Pick<Log, 'disk' | 'directory'>): string =>
  disk.describe(join(directory, CHECKPOINT_NAMES[0]))?.birth ?? ''

export function isAtHome({ home }: ReplicaTie, store: Pick<Log, 'disk' | 'directory'>): boolean {
  if (home === undefined) return false
  const [saved, now] = [home.split(' '), homeOf(store).split(' ')]
  return saved.every((fact, at) => fact === (now[at] ?? fact))
}

/** The next checkpoint saves it. */
export function noteTie(log: Log, replicaTie: ReplicaTie): void {
  log.settings = { ...log.settings, replicaTie }
}

/** Call before the store takes a write: whatever it commits from now on is no part of an earlier term. */
export function endedTerms(log: Log): Term[] {
  return (log.settings.replicaTie?.terms ?? []).map((term) => ({ lastCommit: log.lastCommit, ...term }))
}

/** Whether the store holds all that the replica does. A copy shares the terms of its original, but only up to its making. */
export function isInPast(head: Header, tie: ReplicaTie | undefined): boolean {
  if (tie?.home === undefined) return false
  if (tie.sequence === head.sequence && tie.writer === head.writer) return true
  return tie.terms.some(
    ({ writer, lastCommit = Infinity }) => writer === head.writer && head.stamp.commit <= lastCommit,
  )
}

const exportAdvice = (directory: string): string =>
  `To keep those, run "segstore export ${directory}", and then take over in a new directory`

export function fenced(url: string, directory: string): SegstoreError {
  const problem = `Another store has written to the replica ${url}, so this one is fenced: it can be read, and takes no writes.`
  const advice = 'With takeOver it catches up and writes again, unless it has writes that were never sent.'
  return new SegstoreError('SEGSTORE_FENCED', `${problem} ${advice} ${exportAdvice(directory)}.`)
}

export function notItsReplica(url: string): SegstoreError {
  const problem = `${url} holds the replica of another store, or of a later state of this one.`
  return new SegstoreError('SEGSTORE_FENCED', `${problem} Add takeOver: true to carry on from it, or name another url.`)
}

export function outrun(url: string): SegstoreError {
  const problem = `Another store began the replica ${url} while this one was opening, and is its writer.`
  return new SegstoreError('SEGSTORE_FENCED', `${problem} Open again to take over from it, if that is meant.`)
}

export function diverged(url: string, header: Header, { directory, lastChange }: Log): SegstoreError {
  const here = `${JSON.stringify(directory)} has commits up to ${isoTime(lastChange.timeMs)} that ${url} lacks`
  const there = `the replica has others, from its object ${header.sequence} of ${isoTime(header.timeMs)} on`
  return new SegstoreError('SEGSTORE_FENCED', `${here}, and ${there}. Neither was changed. ${exportAdvice(directory)}.`)
}
