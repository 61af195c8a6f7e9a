import type { ArgumentsCamelCase, Argv, CommandModule } from 'yargs'
import { messageOf } from '../errors.js'
import {
  formatCount,
  formatDuration,
  formatShare,
  formatSize,
  parseCount,
  parseDuration,
  parseShare,
  parseSize,
} from '../terminal/units.js'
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

export interface Bounds {
  min?: number
  /** By default, the largest number that JavaScript counts exactly. */
  max?: number
}

/** A number within bounds, which the help and the refusal both state. yargs' own numbers let NaN through. */
export function boundedOption(
  name: string,
  describe: string,
  { min = 0, max }: Bounds,
  parse: (typed: string) => number,
  format: (value: number) => string,
): ParsedOption<number> {
  const range = `from ${format(min)} to ${format(max ?? Number.MAX_SAFE_INTEGER)}`
  return parsedOption(name, max === undefined ? describe : `${describe}; ${range}`, (typed) => {
    const value = parse(typed)
    if (value >= min && value <= (max ?? Number.MAX_SAFE_INTEGER)) return value
    throw new Error(`"${typed}" is out of range. It must be ${range}.`)
  })
}

export function integerOption(name: string, describe: string, bounds: Bounds = {}): ParsedOption<number> {
  return boundedOption(name, describe, bounds, parseCount, formatCount)
}

export function sizeOption(name: string, describe: string, bounds: Bounds = {}): ParsedOption<number> {
  return boundedOption(name, describe, bounds, parseSize, formatSize)
}

/** Gives milliseconds, and its bounds are in those. A bare number counts seconds. */
export function secondsOption(name: string, describe: string, boundsMs: Required<Bounds>): ParsedOption<number> {
  return boundedOption(name, describe, boundsMs, (typed) => parseDuration(typed, 1000), formatDuration)
}

/** Gives a share from 0 to 1. A bare number is a percentage. */
export function percentOption(name: string, describe: string): ParsedOption<number> {
  return boundedOption(name, describe, { max: 1 }, (typed) => parseShare(typed, 100), formatShare)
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
