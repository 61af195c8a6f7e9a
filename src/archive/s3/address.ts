import { SegstoreError } from '../../errors.js'
import { type ArchiveLocation, AWS, bucketUrlAt, parseArchiveUrl, withService } from '../../format/archive-settings.js'

export interface Address {
  /** The bucket's own URL, without a final slash. */
  baseUrl: string
  bucket: string
  prefix: string
  region: string
}

export interface Credentials {
  accessKeyId: string
  secretAccessKey: string
  sessionToken: string | undefined
}

type Environment = Record<string, string | undefined>

export function addressOf(location: ArchiveLocation, env: Environment = process.env): Address {
  const { bucket, prefix } = parseArchiveUrl(location.url)
  const { endpoint, region } = withService(location, env) as Required<ArchiveLocation>
  return {
    baseUrl: endpoint === AWS ? urlAtAws(bucket, region) : bucketUrlAt(endpoint, bucket),
    bucket,
    prefix,
    region,
  }
}

/** Only the environment is asked, anew for each request, so that a program can renew a token there. */
export function credentialsOf(env: Environment = process.env): Credentials {
  const read = (name: string): string | undefined => {
    const value = env[name]?.trim()
    // The error for a malformed header would quote it.
    if (value && !/^[ -~]+$/.test(value)) throw refusal(`${name} holds a character that no key has.`)
    return value || undefined
  }
  const need = (name: string): string => {
    const value = read(name)
    if (!value) throw refusal(`The archive needs credentials, and ${name} is not set.`)
    return value
  }
  return {
    accessKeyId: need('AWS_ACCESS_KEY_ID'),
    secretAccessKey: need('AWS_SECRET_ACCESS_KEY'),
    sessionToken: read('AWS_SESSION_TOKEN'),
  }
}

function urlAtAws(bucket: string, region: string): string {
  const host = `s3.${region}.amazonaws.com${region.startsWith('cn-') ? '.cn' : ''}`
  // The certificate does not cover a bucket's name that has a dot.
  return /^[a-z\d-]+$/.test(bucket) ? `https://${bucket}.${host}` : `https://${host}/${bucket}`
}

function refusal(problem: string): SegstoreError {
  const advice = 'Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY for the process that has the store open.'
  return new SegstoreError('SEGSTORE_IO', `${problem} ${advice}`)
}
