/** The user that an application runs as, in tests that run as root. */
export const APP = { uid: 54321, gid: 54322 }

export const needsRoot = { skip: process.geteuid?.() !== 0 && 'only root can give files away' }

/** Root may read anything, so it runs this as another user. Any other user runs it as they are. */
export function asAnotherUser(action) {
  if (needsRoot.skip) return action()
  process.seteuid(APP.uid)
  try {
    return action()
  } finally {
    process.seteuid(0)
  }
}
