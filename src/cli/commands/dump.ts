import { parseCount } from '../../terminal/units.js'
import { defineCommand, DIRECTORY, JSON_FLAG, parsedOption } from '../command.js'
import { KEY_OPTIONS } from '../keys.js'
import { dumpCheckpoints } from './dump/checkpoint.js'
import { dumpCommits } from './dump/commits.js'
import { dumpSegment } from './dump/segment.js'

function parseSubject(typed: string): number | 'checkpoint' | 'commits' {
  if (typed === 'checkpoint' || typed === 'commits') return typed
  if (/^\d[\d,]{0,12}$/.test(typed)) return parseCount(typed)
  throw new Error(`"${typed}" is not a segment's id, "checkpoint" or "commits".`)
}

export default defineCommand({
  command: 'dump <dir> [segment]',
  describe: "Show a segment's entries, the checkpoint, or the commits",
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('segment', parsedOption('SEGMENT', 'An id, "commits", or "checkpoint" (the default)', parseSubject))
      .options({ hex: KEY_OPTIONS.hex, base64: KEY_OPTIONS.base64, json: JSON_FLAG })
      .example('$0 dump data 17', 'Every entry of segment 17, live or dead')
      .example('$0 dump data checkpoint', 'Both copies, and the saved usage table')
      .example('$0 dump data commits', 'The number and time of each commit on disk'),
  handler: (args) => {
    const { segment = 'checkpoint' } = args
    if (segment === 'checkpoint') return dumpCheckpoints(args)
    return segment === 'commits' ? dumpCommits(args) : dumpSegment(segment, args)
  },
})
