// Packages fill the gaps of a custom `fs` from node:fs, and would then touch the host. So there are no gaps: every
// function of node:fs that the tree does not have is there, and fails.
import { callBack, type Call, type Callback } from '../call-back.js'

export function notSupported(name: string): Error {
  const isWrite = name.endsWith('Sync') && !/^(glob|statfs)/.test(name)
  const reason = isWrite
    ? 'cannot be changed synchronously. Use the callback or promise form'
    : 'does not have this call'
  return Object.assign(new Error(`ENOSYS: function not implemented, ${name}. A store's tree ${reason}.`), {
    code: 'ENOSYS',
    syscall: name,
  })
}

/** These take a listener or nothing, and not a callback for their result. */
const FAILS_AT_ONCE = /Sync$|watch|^[A-Z]/

function functionsOf(module: object): string[] {
  return Object.entries(Object.getOwnPropertyDescriptors(module))
    .filter(([name, { value }]) => typeof value === 'function' || /^[A-Z][a-z]/.test(name))
    .map(([name]) => name)
}

export function refusalsFor(module: object, form: 'callbacks' | 'promises'): Record<string, Call> {
  const refusal = (name: string): Call =>
    function (...args: unknown[]) {
      const last = args.at(-1)
      if (FAILS_AT_ONCE.test(name) || (form === 'promises' && name === 'glob')) throw notSupported(name)
      const failing = Promise.reject(notSupported(name))
      return form === 'callbacks' && typeof last === 'function' ? callBack(failing, last as Callback) : failing
    }
  return Object.fromEntries(functionsOf(module).map((name) => [name, refusal(name)]))
}
