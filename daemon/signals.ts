// AbortSignal.any and Promise.race both leave something behind on a signal that lasts for years. These do not.
import { setTimeout as sleep } from 'node:timers/promises'

/** Runs `action` when the signal aborts, or now if it has. Returns what cancels that. */
export function onAbort(signal: AbortSignal, action: () => void): () => void {
  if (signal.aborted) action()
  else signal.addEventListener('abort', action, { once: true })
  return () => signal.removeEventListener('abort', action)
}

/** Waits for the promise, or until the signal. */
export function waitFor(promise: Promise<unknown>, signal: AbortSignal): Promise<void> {
  return new Promise((resolve, reject) => {
    const cancel = onAbort(signal, resolve)
    promise.then(() => resolve(), reject).finally(cancel)
  })
}

/** Waits this long, or until the signal. */
export function pause(durationMs: number, signal: AbortSignal): Promise<void> {
  return sleep(durationMs, undefined, { signal }).catch(() => {})
}
