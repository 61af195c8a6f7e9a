import type { SpaceGoal } from '../../cleaner/calls.js'
import type { Client, Owner } from '../../control/peer.js'
import type { OwnerCalls, Role } from '../../control/protocol.js'
import type { Listening, Sockets } from '../../control/sockets.js'
import { messageOf } from '../../errors.js'
import { clearInterval, setInterval, sleep } from '../../io/timers.js'
import { type Answerable, answersFor, type Attendance } from './answers.js'
import { type Leaving, pidSpace } from './holder.js'
import type { InlineCleaner } from './inline-cleaner.js'
import { type Approach, sharesOf } from './take-lock.js'

const LOOK_INTERVAL_MS = 1000
const LISTEN_RETRY = { firstMs: 20, longestMs: 2000 }

const THIS_PROCESS: Client = {
  gone: new AbortController().signal,
  hold: () => {},
  sendHeartbeats: () => {},
  sendNews: () => {},
}

/** Where other processes reach an owner: its socket, and the daemons that have attached. */
export class Listener implements Owner, Attendance {
  readonly pid = process.pid
  readonly role: Role
  readonly greeting: Owner['greeting']
  /** Aborted when another process asks for the lock, and is to have it. */
  readonly wanted = new AbortController()
  /** Tells the other processes whom to leave the lock to. */
  leaving: Leaving = 'closing'
  private readonly closing = new AbortController()
  private server: Listening | undefined
  private readonly daemons = new Set<{ pid: number }>()

  constructor(
    private readonly session: Answerable,
    private readonly cleaner: InlineCleaner,
    { role, joins, insists = false }: Pick<Approach, 'role' | 'joins' | 'insists'>,
  ) {
    this.role = role
    this.greeting = { pid: this.pid, role, pidSpace: pidSpace(), shares: sharesOf(joins), insists }
  }

  get daemonPid(): number | undefined {
    return [...this.daemons].at(-1)?.pid
  }

  get isClosing(): boolean {
    return this.closing.signal.aborted
  }

  get isOpen(): boolean {
    return this.server !== undefined
  }

  /** The same answers, without the socket. */
  get answers(): OwnerCalls {
    return this.answersFor(THIS_PROCESS)
  }

  /** A store works without its socket, and must: a full disk may have no room for one. */
  async open(sockets: Sockets): Promise<void> {
    try {
      await this.listen(sockets)
    } catch (error) {
      const problem = `The store in ${this.session.directory} has no control socket (${messageOf(error)}).`
      const loss =
        'Until a later try succeeds, the daemon, commands that write and processes that share it cannot reach it.'
      this.session.owner.log.activity.warn(`${problem} ${loss}`, error)
      this.keepTrying(sockets).catch(() => {})
    }
  }

  answersFor(client: Client): OwnerCalls {
    return answersFor(this.session, this, client)
  }

  /** Leaves the cleaning to a daemon, until the function that it returns is called. */
  attachDaemon(pid: number): () => void {
    const daemon = { pid }
    this.daemons.add(daemon)
    const resumeInline = this.cleaner.standAside()
    const watch = this.watchForGarbage()
    return () => {
      this.daemons.delete(daemon)
      clearInterval(watch)
      resumeInline()
    }
  }

  giveWay(isInsisted: boolean): void {
    const { shares, insists } = this.greeting
    if (this.role === 'application' && (!isInsisted || insists || shares !== 'all')) return
    if (isInsisted) this.leaving = 'ceded'
    else if (this.role === 'tool' && this.leaving === 'closing') this.leaving = 'yielded'
    this.wanted.abort()
  }

  turnAwayNewClients(): void {
    this.closing.abort()
    this.server?.stopListening()
  }

  close(): void {
    this.server?.close()
  }

  private async listen(sockets: Sockets): Promise<void> {
    this.server = await sockets.listen(this.session.directory, this, this.closing.signal)
    if (this.isClosing) this.server.close()
  }

  private async keepTrying(sockets: Sockets): Promise<void> {
    const identify = (): string | undefined => this.session.owner.log.disk.describe(this.session.directory)?.identity
    const home = identify()
    for (let waitMs = LISTEN_RETRY.firstMs; !this.server; waitMs = Math.min(2 * waitMs, LISTEN_RETRY.longestMs)) {
      await sleep(waitMs, { ref: false, signal: this.closing.signal })
      if (this.isClosing) return
      // Listening replaces the socket that is there, and another store may have taken this one's path.
      if (identify() === home) await this.listen(sockets).catch(() => {})
    }
  }

  /** Keys expire, tables are cleared and snapshots close without filling a segment, so the daemon would sleep on. */
  private watchForGarbage(): NodeJS.Timeout {
    const { calls, log } = this.session.owner
    let before = ''
    const look = async (): Promise<void> => {
      const needs = (await calls.goals()).map(slotsToReclaim)
      const now = needs.some(Boolean) ? `${needs.join()} ${this.session.owner.stats().pinnedBytes} ${log.clock}` : ''
      // A daemon that is awake may have read its goals already. It would miss the call, and then sleep.
      if (!calls.hasSleepers) return
      if (now !== '' && now !== before) calls.wake()
      before = now
    }
    return setInterval(() => void look().catch(() => {}), LOOK_INTERVAL_MS).unref()
  }
}

function slotsToReclaim({ usedSlots, goalSlots, emptySegments, batchSegments, mixedSegments = 0 }: SpaceGoal): number {
  return Math.max(0, usedSlots - goalSlots) + mixedSegments + (emptySegments >= batchSegments ? emptySegments : 0)
}
