import type { ArgumentsCamelCase, Argv, CommandModule } from 'yargs'
import { messageOf } from '../errors.js'
import { parseSize } from '../terminal/units.js'
import { UsageError } from './failure.js'

interface Command<Args> {
  /** As yargs writes it: `get <dir> <key>`. */
  command: string
  describe: string
  builder: (yargs: Argv) => Argv<Args>
  /** What it throws is reported by `reportFailure`. A command that only groups others has none. */
  handler?: (args: ArgumentsCamelCase<Args>) => Promise<void>
}

/** Gives the handler the types of the builder's arguments. */
export function defineCommand<Args>(command: Command<Args>): CommandModule {
  return { handler() {}, ...command } as unknown as CommandModule
}

export const DIRECTORY = { type: 'string', demandOption: true, describe: "The store's directory" } as const
export const JSON_FLAG = { type: 'boolean', describe: 'Print JSON' } as const

export interface ParsedOption<T> {
  type: 'string'
  requiresArg: true
  describe: string
  coerce: (typed: string | number) => T
}

/** An option or positional whose text `parse` turns into a value, or refuses by throwing. */
export function parsedOption<T>(name: string, describe: string, parse: (typed: string) => T): ParsedOption<T> {
  const coerce = (typed: string | number): T => {
    try {
      return parse(String(typed))
    } catch (error) {
      throw new UsageError(`${name}: ${messageOf(error)}`)
    }
  }
  return { type: 'string', requiresArg: true, describe, coerce }
}

export function sizeOption(name: string, describe: string): ParsedOption<number> {
  return parsedOption(name, describe, parseSize)
}

interface Bounds {
  min?: number
  max?: number
}

function boundedParser(kind: string, form: RegExp, { min = 0, max }: Bounds): (typed: string) => number {
  return (typed) => {
    const value = Number(typed)
    if (form.test(typed) && value >= min && value <= (max ?? Number.MAX_SAFE_INTEGER)) return value
    throw new Error(`"${typed}" is not ${kind} ${max === undefined ? `of ${min} or more` : `from ${min} to ${max}`}.`)
  }
}

/** yargs' own numbers let NaN through. */
export function integerOption(name: string, describe: string, bounds: Bounds = {}): ParsedOption<number> {
  return parsedOption(name, describe, boundedParser('a whole number', /^\d+$/, bounds))
}

export function numberOption(name: string, describe: string, bounds: Bounds = {}): ParsedOption<number> {
  return parsedOption(name, describe, boundedParser('a number', /^\d*\.?\d+$/, bounds))
}

/** Aborts at the first Ctrl-C or SIGTERM, so that the command can stop safely. A second one ends the process. */
export function interruption(): AbortSignal {
  const controller = new AbortController()
  const abort = (): void => {
    process.off('SIGINT', abort).off('SIGTERM', abort)
    controller.abort()
  }
  process.on('SIGINT', abort).on('SIGTERM', abort)
  return controller.signal
}
