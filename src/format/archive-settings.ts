import { resolve } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { invalid, type SegstoreError } from '../errors.js'
import type { ArchiveSettings } from './store-state.js'

export type ArchiveLocation = Omit<ArchiveSettings, 'localBytes' | 'retention'>

export const ARCHIVE_ACTIONS = ['push', 'recall', 'backup', 'forget'] as const

/** What the tool may ask an owner to do with its archive. */
export interface ArchiveJob {
  action: (typeof ARCHIVE_ACTIONS)[number]
  /** Push or recall only this one. */
  segment?: number
  /** Push every segment, whatever `localBytes` says. */
  all?: boolean
  /** After recalling, take the archive out of the settings. */
  detach?: boolean
  /** The one to forget. */
  holder?: string
}

export interface JobReport {
  /** Uploaded or recalled. */
  segments: number
  bytes: number
  objectsRemoved: number
  /** Unused, but not yet for `retention`. */
  objectsKept: number
}

export const DEFAULT_RETENTION_MS = 7 * 86_400_000

const NAMES = ['url', 'endpoint', 'region', 'localBytes', 'retention']
/** The settings are saved in the checkpoint, whose room is fixed, and S3 takes keys of up to 1,024 bytes. */
const MAX_TEXT_BYTES = 512
/** In an endpoint, it stands for the bucket's name, which then goes in the host's name and not in the path. */
const BUCKET_MARK = '{bucket}'
export const VIRTUAL_HOST_EXAMPLE = `https://${BUCKET_MARK}.s3.example.com`
/** The endpoint that stands for AWS itself, whose address follows from the region. */
export const AWS = 'aws'
const CREDENTIALS_ADVICE = 'Credentials come from AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, a profile or a role.'

// No message here repeats what it refuses, since that may hold a secret.

export const isDirectoryUrl = (url: unknown): boolean => typeof url === 'string' && /^file:/i.test(url)

/** A URL parser would take `file:backup` for `/backup`, and drop what follows a `?` or a `#`. */
function checkDirectoryUrl(url: string): string {
  try {
    const spelled = pathToFileURL(resolve(fileURLToPath(url))).href
    if (/^file:\/[^?#]+$/i.test(url) && isText(url) && isText(spelled) && !spelled.endsWith('/')) return spelled
  } catch {
    // It is refused below.
  }
  throw invalid(
    'A file: URL must hold the whole path of a directory, as in file:///mnt/backup. Write ? as %3F and # as %23.',
  )
}

/** `prefix` is empty, or ends in a slash. */
export function parseArchiveUrl(url: unknown, owner = 'archive'): { bucket: string; prefix: string } {
  const match = isText(url) ? /^s3:\/\/([a-z\d][\w.-]*)(?:\/(.*?)\/?)?$/i.exec(url) : null
  const [, bucket, path = ''] = match ?? []
  if (!bucket)
    throw invalid(`The ${owner}'s url must look like s3://bucket/prefix or file:///directory. ${CREDENTIALS_ADVICE}`)
  if (path !== '' && path.split('/').some((part) => /^\.{0,2}$/.test(part))) {
    throw invalid(`No part of the ${owner}'s prefix may be empty, "." or "..". Write it like s3://bucket/a/b.`)
  }
  return { bucket, prefix: path && `${path}/` }
}

export function checkEndpoint(endpoint: unknown, name = "The archive's endpoint"): string {
  if (endpoint === AWS) return AWS
  const url = isText(endpoint) && URL.canParse(endpoint) ? new URL(endpoint) : undefined
  if (!url || !/^https?:$/.test(url.protocol) || url.search || url.hash) {
    throw invalid(`${name} must look like https://s3.example.com or http://127.0.0.1:9000, or be ${AWS}.`)
  }
  if (url.username || url.password) throw invalid(`${name} must not hold a user or password. ${CREDENTIALS_ADVICE}`)
  if (/[{}]/.test(url.host.replace(BUCKET_MARK, '')) || /%7Bbucket%7D/i.test(url.pathname)) {
    throw invalid(`${name} may have ${BUCKET_MARK} once, in the host's name, as in ${VIRTUAL_HOST_EXAMPLE}.`)
  }
  return url.origin + url.pathname.replace(/\/+$/, '')
}

/** The bucket's own URL at a checked endpoint, without a final slash. */
export function bucketUrlAt(endpoint: string, bucket: string): string {
  if (!endpoint.includes(BUCKET_MARK)) return `${endpoint}/${bucket}`
  const url = endpoint.replace(BUCKET_MARK, bucket)
  if (/^[a-z\d.-]+$/.test(bucket) && URL.canParse(url)) return url
  const problem = `${BUCKET_MARK} in the endpoint needs a host that is a name, and a bucket whose name has only lowercase`
  throw invalid(`${problem} letters, digits, dots and dashes. Leave it out to put the bucket in the path.`)
}

export function checkRegion(region: unknown, name = "The archive's region"): string {
  if (isText(region) && /^[\w-]+$/.test(region)) return region
  throw invalid(`${name} must be a name such as eu-west-1 or auto.`)
}

/** Returns it in one spelling. */
export function checkArchiveLocation({ url, endpoint, region }: ArchiveLocation, owner = 'archive'): ArchiveLocation {
  if (isDirectoryUrl(url)) {
    if (endpoint === undefined && region === undefined) return { url: checkDirectoryUrl(url) }
    throw invalid('A directory has no endpoint or region. Leave them out, or give an s3:// URL.')
  }
  const { bucket, prefix } = parseArchiveUrl(url, owner)
  if (endpoint !== undefined) bucketUrlAt(checkEndpoint(endpoint, `The ${owner}'s endpoint`), bucket)
  return {
    url: `s3://${bucket}/${prefix}`.slice(0, -1),
    ...(endpoint !== undefined && { endpoint: checkEndpoint(endpoint) }),
    ...(region !== undefined && { region: checkRegion(region, `The ${owner}'s region`) }),
  }
}

export function checkArchiveSettings(settings: ArchiveSettings): ArchiveSettings {
  const unknown = Object.keys(settings).find((name) => !NAMES.includes(name))
  if (unknown !== undefined) {
    const problem = `The archive has no option ${JSON.stringify(unknown)}, only ${NAMES.join(', ')}.`
    throw invalid(`${problem} ${CREDENTIALS_ADVICE}`)
  }
  const location = checkArchiveLocation(settings)
  const { localBytes, retention } = settings
  if (!isAmount(localBytes)) {
    throw invalid(
      "The archive's localBytes must be a number of bytes from 0 to 2^53 - 1: how much stays on the local disk.",
    )
  }
  if (retention !== undefined && !isAmount(retention)) {
    throw invalid("The archive's retention must be a number of milliseconds from 0 to 2^53 - 1.")
  }
  return { ...location, localBytes: Math.floor(localBytes), ...(retention !== undefined && { retention }) }
}

/** Names the service in full. What `location` leaves out comes from the AWS variables, and then from AWS's defaults. */
export function withService<T extends ArchiveLocation>(location: T, env = process.env): T {
  if (isDirectoryUrl(location.url)) return location
  const fromEnv = (check: (value: string, name: string) => string, ...names: string[]): string | undefined => {
    const name = names.find((each) => env[each]?.trim())
    return name && check(env[name]!.trim(), name)
  }
  const endpoint = location.endpoint ?? fromEnv(checkEndpoint, 'AWS_ENDPOINT_URL_S3', 'AWS_ENDPOINT_URL') ?? AWS
  const region = location.region ?? fromEnv(checkRegion, 'AWS_REGION', 'AWS_DEFAULT_REGION') ?? 'us-east-1'
  return { ...location, ...checkArchiveLocation({ url: location.url, endpoint, region }) }
}

/** What to save for checked settings. What they leave out stays as it is, so only a first archive asks the environment. */
export function changedArchive(saved: ArchiveSettings | null, given: ArchiveSettings): ArchiveSettings {
  const isSameKind = saved && isDirectoryUrl(saved.url) === isDirectoryUrl(given.url)
  if (isSameKind) return { ...saved, ...given }
  return withService(saved?.retention === undefined ? given : { retention: saved.retention, ...given })
}

export function noArchive(): SegstoreError {
  return invalid('The store has no archive. Give it one with "segstore archive attach", or the option archive.')
}

const isAmount = (value: unknown): boolean =>
  typeof value === 'number' && value >= 0 && value <= Number.MAX_SAFE_INTEGER

function isText(value: unknown): value is string {
  return (
    typeof value === 'string' &&
    value.isWellFormed() &&
    Buffer.byteLength(value) <= MAX_TEXT_BYTES &&
    !/\p{Cc}/u.test(value)
  )
}
