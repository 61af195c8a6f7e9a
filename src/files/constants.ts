import { constants as host } from 'node:fs'

/** Those of node:fs. Windows lacks some flags, and there they get bits that libuv does not use. */
export const constants: typeof host = Object.freeze({
  ...host,
  O_DSYNC: host.O_DSYNC ?? 0x1_0000,
  O_SYNC: host.O_SYNC ?? 0x2_0000,
  O_DIRECTORY: host.O_DIRECTORY ?? 0x4_0000,
  O_NOFOLLOW: host.O_NOFOLLOW ?? 0x8_0000,
})
