import { Files } from '../files.js'
import type { FileHandle } from '../handle.js'
import type { Volume } from '../volume.js'
import { Descriptors } from './descriptors.js'
import { OpenFile } from './open-file.js'

/** What the three forms of the calls have in common: one tree, and one table of descriptors. */
export class Tree {
  readonly files: Files
  readonly descriptors = new Descriptors<OpenFile>()

  constructor(readonly volume: Volume) {
    this.files = new Files(volume)
  }

  /** Gives a handle a descriptor, until it is closed. */
  register(handle: FileHandle): OpenFile {
    return this.descriptors.add((fd) =>
      new OpenFile(fd, handle, this.volume).once('close', () => this.descriptors.delete(fd)),
    )
  }

  /** Some calls take a descriptor or a handle in place of a path. Undefined for a path. */
  openFile(file: unknown, syscall: string): OpenFile | undefined {
    if (file instanceof OpenFile) return file
    return typeof file === 'number' ? this.descriptors.get(file, syscall) : undefined
  }
}
