import type * as S3 from '@aws-sdk/client-s3'
import { hasCode, SegstoreError } from '../../errors.js'
import { requireFromHere } from '../../require.js'

export type Sdk = typeof S3

const NAME = '@aws-sdk/client-s3'

/** The package is an optional peer, which only users of S3 install. */
export function loadSdk(): Sdk {
  try {
    return requireFromHere(NAME) as Sdk
  } catch (cause) {
    if (!hasCode(cause, 'MODULE_NOT_FOUND')) throw cause
    const advice = `Install it beside segstore: npm install ${NAME}`
    throw new SegstoreError('SEGSTORE_IO', `An s3:// URL needs the package ${NAME}. ${advice}`, { cause })
  }
}
