import { XMLParser } from 'fast-xml-parser'
import { SegstoreError } from '../../errors.js'
import { VIRTUAL_HOST_EXAMPLE } from '../../format/archive-settings.js'
import { MiB } from '../../format/limits.js'
import type { Address } from './address.js'
import type { Reply } from './exchange.js'
import { Transient } from './retries.js'

interface Document {
  Error?: { Code?: unknown; Region?: unknown }
  ListBucketResult?: { Contents?: { Key?: unknown }[]; IsTruncated?: unknown; NextContinuationToken?: unknown }
}

const parser = new XMLParser({
  parseTagValue: false,
  trimValues: false,
  htmlEntities: true,
  isArray: (name) => name === 'Contents',
})

/** A page of 1,000 of the longest keys, all escaped, is smaller. */
const MAX_DOCUMENT_BYTES = 8 * MiB

const TRANSIENT_CODES = [
  'RequestTimeout',
  'OperationAborted',
  'BadDigest',
  'XAmzContentSHA256Mismatch',
  'IncompleteBody',
]

/** S3's name for what went wrong, or the status if there is none. The rest of the reply may quote credentials. */
export function errorCodeOf(reply: Reply): string {
  return asWord(parse(reply).Error?.Code) ?? `HTTP ${reply.status}`
}

export const isDenial = (reply: Reply): boolean => reply.status === 403 && errorCodeOf(reply) === 'AccessDenied'

/** Says why a request was refused, and what to do. */
export function refusalOf(reply: Reply, address: Address, doing: string): Error {
  const { status } = reply
  const code = errorCodeOf(reply)
  if (status === 503 || status === 429) return new Transient(code, 'throttling')
  if ((status >= 500 && status !== 501) || status === 408 || TRANSIENT_CODES.includes(code)) return new Transient(code)
  return new SegstoreError('SEGSTORE_IO', `Could not ${doing} (${code}): ${explain(code, reply, address)}`)
}

export function parseListing(reply: Reply): { keys: string[]; nextToken: string | undefined } {
  const { Contents = [], IsTruncated, NextContinuationToken: token } = parse(reply).ListBucketResult ?? {}
  const keys = Contents.map(({ Key }) => Key).filter((key) => typeof key === 'string')
  // A listing that passed for whole, and was not, could hide a claim on an object.
  const isWhole = reply.body.includes('</ListBucketResult>') && keys.length === Contents.length
  if (isWhole && IsTruncated === 'false') return { keys, nextToken: undefined }
  if (isWhole && IsTruncated === 'true' && typeof token === 'string' && token) return { keys, nextToken: token }
  throw new Transient('the reply is no S3 listing')
}

function explain(code: string, reply: Reply, { baseUrl, bucket, region }: Address): string {
  const { origin } = new URL(baseUrl)
  switch (code) {
    case 'NoSuchBucket':
    case 'InvalidBucketName':
      return `there is no bucket "${bucket}" at ${origin}. Create it, or correct the archive's url.`
    case 'InvalidAccessKeyId':
      return `${origin} does not know the access key. Check AWS_ACCESS_KEY_ID.`
    case 'SignatureDoesNotMatch':
      return 'the secret key is wrong. Check AWS_SECRET_ACCESS_KEY.'
    case 'ExpiredToken':
    case 'InvalidToken':
    case 'InvalidTokenId':
      return 'the session token is wrong or has expired. Renew AWS_SESSION_TOKEN.'
    case 'RequestTimeTooSkewed':
      return "this machine's clock is too far from the service's. Set the clock."
    case 'AccessDenied':
      return `the access key may not do that. Allow it to get, put, delete and list in the bucket "${bucket}".`
    // What Alibaba's, Tencent's and Volcengine's services say to a bucket in the path.
    case 'SecondLevelDomainForbidden':
    case 'PathStyleDomainForbidden':
    case 'InvalidPathAccess':
      return `${origin} wants the bucket in the host's name. Write the endpoint like ${VIRTUAL_HOST_EXAMPLE}.`
    case 'InvalidObjectState':
      return 'the object has been moved to a storage class that cannot be read at once. Restore it there.'
  }
  const realRegion = asWord(reply.headers['x-amz-bucket-region']) ?? asWord(parse(reply).Error?.Region)
  if (realRegion && realRegion !== region)
    return `the bucket is in ${realRegion}, not ${region}. Set the archive's region.`
  if (reply.status === 401 || reply.status === 403) {
    return `${origin} refused the credentials. Check AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_SESSION_TOKEN.`
  }
  return `${origin} refused it. Check the archive's endpoint and region, and the bucket's limits.`
}

function parse({ body }: Reply): Document {
  if (body.length > MAX_DOCUMENT_BYTES) return {}
  try {
    return parser.parse(body) as Document
  } catch {
    return {}
  }
}

const asWord = (value: unknown): string | undefined =>
  typeof value === 'string' && /^[\w.-]{1,64}$/.test(value) ? value : undefined
