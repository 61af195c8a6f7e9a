/** The user that an application runs as, in tests that run as root. */
export const APP = { uid: 54321, gid: 54322 }

export const needsRoot = { skip: process.geteuid?.() !== 0 && 'only root can give files away' }
