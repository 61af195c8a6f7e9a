import http from 'node:http'
import https from 'node:https'
import type { S3Client, S3ClientConfig } from '@aws-sdk/client-s3'
import { SegstoreError } from '../../errors.js'
import { AWS, bucketUrlAt } from '../../format/archive-settings.js'
import { watchTransfers } from './exchange.js'
import { type Patience, retryStrategy } from './retries.js'
import { loadSdk } from './sdk.js'

export interface Address {
  endpoint: string
  region: string
  bucket: string
  prefix: string
}

export interface Credentials {
  accessKeyId: string
  secretAccessKey: string
  sessionToken?: string
}

/** Silences the SDK's notice of which Node its later releases will need, which would follow every command. */
const NO_NOTICE = 'AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED'

/** Without `credentials`, the SDK finds them in a profile or a role, and renews them. */
export function newClient(
  { endpoint, region, bucket }: Address,
  credentials: Credentials | undefined,
  patience: Patience,
  signal?: AbortSignal,
): S3Client {
  const config: S3ClientConfig = {
    region,
    // The SDK adds fields to the object that it is given.
    credentials: credentials && { ...credentials },
    ignoreConfiguredEndpointUrls: true,
    ...(endpoint !== AWS && { endpointProvider: () => ({ url: new URL(bucketUrlAt(endpoint, bucket)) }) }),
    // Services other than AWS may refuse the newer checksums.
    requestChecksumCalculation: 'WHEN_REQUIRED',
    responseChecksumValidation: 'WHEN_REQUIRED',
    expectContinueHeader: false,
    maxAttempts: patience.attempts,
    retryStrategy: retryStrategy(patience, signal),
    // The process's own agents know its proxy and its certificates, and need no closing.
    requestHandler: {
      httpAgent: http.globalAgent,
      httpsAgent: https.globalAgent,
      connectionTimeout: patience.silenceMs,
    },
  }
  const { S3Client } = loadSdk()
  const wasSet = NO_NOTICE in process.env
  process.env[NO_NOTICE] ??= 'true'
  const client = new S3Client(config)
  if (!wasSet) delete process.env[NO_NOTICE]
  watchTransfers(client, patience, signal)
  return client
}

/** Read for each request, so that a program can renew a token there. The SDK would read the variables only once. */
export function credentialsInEnvironment(env = process.env): Credentials | undefined {
  const read = (name: string): string | undefined => {
    const value = env[name]?.trim()
    // The error for a malformed header would quote it.
    if (value && !/^[ -~]+$/.test(value)) throw refusal(`${name} holds a character that no key has.`)
    return value || undefined
  }
  const [accessKeyId, secretAccessKey] = [read('AWS_ACCESS_KEY_ID'), read('AWS_SECRET_ACCESS_KEY')]
  if (accessKeyId && secretAccessKey) return { accessKeyId, secretAccessKey, sessionToken: read('AWS_SESSION_TOKEN') }
  if (!accessKeyId && !secretAccessKey) return undefined
  throw refusal(`Half of a key is given: ${accessKeyId ? 'AWS_SECRET_ACCESS_KEY' : 'AWS_ACCESS_KEY_ID'} is not set.`)
}

function refusal(problem: string): SegstoreError {
  const advice = 'Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY for the process that has the store open.'
  return new SegstoreError('SEGSTORE_IO', `${problem} ${advice}`)
}
