import { toInteger } from '../arguments.js'
import { fileError, Refusal } from '../errors.js'

/** Far above any that the system gives out, so that one passed to node:fs by mistake fails with EBADF. */
const FIRST_DESCRIPTOR = 2 ** 30
const LAST_DESCRIPTOR = 2 ** 31 - 1

/** Shared by all stores, so that one store's descriptor means nothing to another. */
let next = FIRST_DESCRIPTOR

/** The numbers that stand for one store's open files. */
export class Descriptors<File> {
  private readonly files = new Map<number, File>()

  add(open: (fd: number) => File): File {
    do next = next === LAST_DESCRIPTOR ? FIRST_DESCRIPTOR : next + 1
    while (this.files.has(next))
    const file = open(next)
    this.files.set(next, file)
    return file
  }

  get(fd: unknown, syscall: string): File {
    const file = this.files.get(toInteger('fd', fd, 0, LAST_DESCRIPTOR))
    if (file === undefined) throw fileError(new Refusal('EBADF'), syscall)
    return file
  }

  delete(fd: number): void {
    this.files.delete(fd)
  }
}
