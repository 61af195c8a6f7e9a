import { SegstoreError } from '../../errors.js'
import { AWS, bucketUrlAt, VIRTUAL_HOST_EXAMPLE } from '../../format/archive-settings.js'
import type { Address } from './client.js'
import { type Failure, isRefusal, statusOf } from './retries.js'

/** Says why a request failed, and what to do. Of a reply it gives only the code, since the rest may quote credentials. */
export function explained(failure: Failure, address: Address, doing: string): SegstoreError {
  const error = (text: string): SegstoreError => new SegstoreError('SEGSTORE_IO', `Could not ${doing}${text}`)
  const firstLine = failure.message.split('\n')[0] || failure.code
  if (failure.name === 'CredentialsProviderError') {
    const advice =
      'Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, for the process that has the store open.'
    return error(`: there are no credentials (${firstLine}). ${advice}`)
  }
  const status = statusOf(failure)
  const code = asWord(failure.Code) ?? `HTTP ${status}`
  if (isRefusal(failure)) return error(` (${code}): ${explainRefusal(code, failure, address)}`)
  const cause = status === undefined ? firstLine : status < 300 ? 'the reply is no S3 listing or object' : code
  return error(`: the archive at ${originOf(address)} is not available (${cause}). Check the service, and try again.`)
}

const originOf = ({ endpoint, bucket }: Address): string =>
  endpoint === AWS ? 'AWS' : new URL(bucketUrlAt(endpoint, bucket)).origin

function explainRefusal(code: string, failure: Failure, address: Address): string {
  const { bucket, region } = address
  const origin = originOf(address)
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
  const realRegion = asWord(failure.$response?.headers['x-amz-bucket-region']) ?? asWord(failure.Region)
  if (realRegion && realRegion !== region)
    return `the bucket is in ${realRegion}, not ${region}. Set the archive's region.`
  if (statusOf(failure) === 401 || statusOf(failure) === 403) {
    return `${origin} refused the credentials. Check AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_SESSION_TOKEN.`
  }
  return `${origin} refused it. Check the archive's endpoint and region, and the bucket's limits.`
}

const asWord = (value: unknown): string | undefined =>
  typeof value === 'string' && /^[\w.-]{1,64}$/.test(value) ? value : undefined
