// Node cannot fork, so the command starts itself again in a session of its own. It waits to hear how that went, so that
// a wrong directory or a second daemon is reported at the terminal and in the exit status.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { Log } from './log.js'

const MARK = 'SEGSTORE_CLEANERD_DETACHED'

type News = { complaint: string } | { exitStatus: number }

export const isDetached = process.env[MARK] === '1' && process.send !== undefined

/** Resolves to the exit status for the command. */
export function startDetached(): Promise<number> {
  const child = spawn(process.execPath, [...process.execArgv, ...process.argv.slice(1)], {
    detached: true,
    windowsHide: true,
    env: { ...process.env, [MARK]: '1' },
    stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
  })
  return new Promise((resolve, reject) => {
    child.on('message', (news: News) => {
      if ('complaint' in news) return void process.stderr.write(news.complaint)
      child.disconnect()
      child.unref()
      resolve(news.exitStatus)
    })
    once(child, 'disconnect').then(() => reject(new Error('The daemon ended as it started. Try it with -d.')), reject)
  })
}

function tellStarter(news: News): void {
  // The starter may have been interrupted.
  if (process.connected) process.send?.(news, undefined, {}, () => {})
}

/** In the detached process, once its paths have been resolved. */
export function beginDetached(): void {
  process.chdir('/')
  Log.echo = (complaint) => tellStarter({ complaint })
}

/** Lets the command that started this process return. Does nothing in the foreground. */
export function announceStart(exitStatus: number): void {
  if (!isDetached || !Log.echo) return
  Log.echo = undefined
  tellStarter({ exitStatus })
}
