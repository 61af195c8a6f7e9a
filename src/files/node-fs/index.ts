import host from 'node:fs'
import { constants } from '../constants.js'
import { Dirent, Stats } from '../stats.js'
import type { Volume } from '../volume.js'
import { callbacksOf } from './callbacks.js'
import { Dir } from './dir.js'
import { promisesOf } from './promises.js'
import { refusalsFor } from './refusals.js'
import { synchronousOf } from './synchronous.js'
import { Tree } from './tree.js'

/** It has every function of node:fs. Synchronous writes, watching, `glob` and `statfs` fail with ENOSYS. */
export type NodeFs = typeof import('node:fs')

const made = new WeakMap<Volume, NodeFs>()

/** One for each tree, so that a descriptor means the same to all who ask. */
export function nodeFsOf(volume: Volume): NodeFs {
  const fs = made.get(volume) ?? assemble(new Tree(volume))
  made.set(volume, fs)
  return fs
}

function assemble(tree: Tree): NodeFs {
  const promises = promisesOf(tree)
  const { F_OK, R_OK, W_OK, X_OK } = constants
  return {
    ...refusalsFor(host, 'callbacks'),
    ...callbacksOf(tree, promises),
    ...synchronousOf(tree),
    ...{ Dir, Dirent, Stats, constants, F_OK, R_OK, W_OK, X_OK },
    promises: { ...refusalsFor(host.promises, 'promises'), ...promises, constants },
  } as unknown as NodeFs
}
