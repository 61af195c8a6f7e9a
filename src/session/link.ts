// The two ways in which a process has a store: through its owner's socket, or as the owner.
import type { CleanerCalls } from '../cleaner/calls.js'
import type { CleanReport, CleanRequest } from '../cleaner/clean.js'
import type { ControlClient } from '../control/client.js'
import type { CallName, OwnerCalls } from '../control/protocol.js'
import { RemoteCalls } from '../control/remote-calls.js'
import { cleanThrough } from './full-clean.js'
import type { CheckedOptions } from './options.js'
import { openOwner, prepareDirectory } from './owner/opening.js'
import type { OwnerSession, OwnerWiring } from './owner/owner-session.js'
import { type Approach, lockOrConnect } from './owner/take-lock.js'

/** One connection to an owner, or one term as the owner. */
export interface Link {
  readonly ownerPid: number
  /** One of these two is set. */
  readonly session?: OwnerSession
  readonly client?: ControlClient
  /** Aborted when the owner has gone or, if that is this process, when it is asked to give way. */
  readonly ended: AbortSignal
  readonly cleanerCalls: CleanerCalls
  call<Name extends CallName>(name: Name, ...args: Parameters<OwnerCalls[Name]>): ReturnType<OwnerCalls[Name]>
  clean(request: CleanRequest): Promise<CleanReport>
  close(): Promise<void>
}

export type LinkWiring = OwnerWiring & Pick<Approach, 'deferMs' | 'signal'>

/** Applications, commands and the daemon all come in here. `options` count only if the store has to be opened. */
export async function connectOrOwn(directory: string, options: CheckedOptions, wiring: LinkWiring): Promise<Link> {
  const prepare = (): void => prepareDirectory(wiring.disk, directory, options)
  const entrance = await lockOrConnect(directory, { ...wiring, lockTimeoutMs: options.lockTimeout, prepare })
  if (entrance.client) return linkThrough(entrance.client)
  return linkTo(await openOwner(directory, entrance.lock, options, wiring))
}

function linkThrough(client: ControlClient): Link {
  return {
    ownerPid: client.owner.pid,
    client,
    ended: client.gone,
    cleanerCalls: new RemoteCalls(client),
    call: (name, ...args) => client.call(name, ...args),
    clean: (request) => cleanThrough(client, request),
    close: async () => client.close(),
  }
}

function linkTo(session: OwnerSession): Link {
  const { answers, wanted } = session.listener
  return {
    ownerPid: process.pid,
    session,
    ended: wanted.signal,
    cleanerCalls: session.owner.calls,
    call: (name, ...args) => (answers[name] as (...given: unknown[]) => never)(...args),
    clean: (request) => session.clean(request),
    close: () => session.close(),
  }
}
