// abstract-level's own suite. It needs tape, so level.test.js runs it as a child.
import suite from 'abstract-level/test/index.js'
import test from 'tape'
import { SegstoreLevel } from '#src/adapters/level.js'
import { scratch } from '../support/scratch.js'

// tape's comparisons throw and catch an error for each type that a value is not.
Error.stackTraceLimit = 0

/** The suite makes hundreds of stores, so they are small. It also checks that a factory adds no options. */
class SmallLevel extends SegstoreLevel {
  _open(options) {
    return super._open({ segmentSize: 64 * 1024, cacheBytes: 64 * 1024, ...options })
  }
}

suite({ test, factory: (options) => new SmallLevel(scratch(), options) })
