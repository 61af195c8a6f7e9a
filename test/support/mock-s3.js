// A small S3 server in memory, on loopback: one bucket, four requests, and S3's checks of keys and digests.
import { createHash } from 'node:crypto'
import { once } from 'node:events'
import http, { createServer } from 'node:http'
import { devNull } from 'node:os'
import { buffer } from 'node:stream/consumers'
import { AwsV4Signer } from 'aws4fetch'

export const BUCKET = 'shelf'
/** The SDK must never ask a metadata service, or read the profiles of whoever runs the tests. */
export const ISOLATION = {
  AWS_EC2_METADATA_DISABLED: 'true',
  AWS_CONFIG_FILE: devNull,
  AWS_SHARED_CREDENTIALS_FILE: devNull,
}
export const CREDENTIALS = { AWS_ACCESS_KEY_ID: 'made-up-key', AWS_SECRET_ACCESS_KEY: 'made-up-secret' }

/** Takes every real AWS setting out of this process and its children. */
export function useMadeUpCredentials() {
  for (const name of Object.keys(process.env)) if (name.startsWith('AWS_')) delete process.env[name]
  Object.assign(process.env, ISOLATION, CREDENTIALS)
}

/** Until the test ends, every host's name means loopback to this process's HTTP requests. Returns the names asked for. */
export function resolveToLoopback(t) {
  const [hosts, usual] = [new Set(), http.globalAgent]
  const lookup = (host, { all }, found) => {
    hosts.add(host)
    process.nextTick(found, null, all ? [{ address: '127.0.0.1', family: 4 }] : '127.0.0.1', 4)
  }
  http.globalAgent = new http.Agent({ lookup })
  t.teardown(() => (http.globalAgent = usual))
  return hosts
}

const digest = (kind, bytes, encoding = 'hex') => createHash(kind).update(bytes).digest(encoding)
const escaped = (text) => text.replaceAll('&', '&amp;').replaceAll('<', '&lt;').replaceAll("'", '&apos;')
export const errorReply = (status, code, more = '') => ({ status, body: `<Error><Code>${code}</Code>${more}</Error>` })

/** Listens on a free loopback port until the test ends. */
export async function serve(t, handler) {
  const server = createServer(handler)
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const stop = () => {
    server.close()
    server.closeAllConnections()
  }
  t.teardown(stop)
  return { endpoint: `http://127.0.0.1:${server.address().port}`, stop }
}

/** `objects` maps keys to bytes. A test may set `pageKeys`, and `override(request)` to give a reply of its own. */
export async function mockS3(t) {
  const s3 = { objects: new Map(), requests: [], pageKeys: 7, override: () => undefined }
  const server = await serve(t, async (incoming, response) => {
    const body = await buffer(incoming).catch(() => undefined)
    if (!body) return
    const url = new URL(incoming.url, `http://${incoming.headers.host}`)
    const virtualHost = url.hostname.endsWith('.s3.test') ? `/${url.hostname.split('.')[0]}` : ''
    const [, bucket, ...parts] = (virtualHost + url.pathname).split('/').map(decodeURIComponent)
    const request = { method: incoming.method, headers: incoming.headers, url, bucket, key: parts.join('/'), body }
    s3.requests.push({ method: request.method, key: request.key, range: request.headers.range })
    const reply = (await s3.override(request)) ?? (await refusal(request)) ?? answer(s3, request)
    response.writeHead(reply.status, { 'content-length': Buffer.byteLength(reply.body ?? ''), ...reply.headers })
    response.end(reply.body)
  })
  return Object.assign(s3, server)
}

const signingKeys = new Map()

async function refusal({ method, url, headers, bucket, body }) {
  const [, accessKeyId, region, names, signature] =
    /Credential=(.*?)\/\d+\/(.*?)\/.*SignedHeaders=(.*), Signature=(.*)/.exec(headers.authorization) ?? []
  if (accessKeyId !== CREDENTIALS.AWS_ACCESS_KEY_ID) return errorReply(403, 'InvalidAccessKeyId')
  const signer = new AwsV4Signer({
    ...{ method, url: url.href, accessKeyId, region, service: 's3', allHeaders: true, datetime: headers['x-amz-date'] },
    secretAccessKey: CREDENTIALS.AWS_SECRET_ACCESS_KEY,
    cache: signingKeys,
    headers: Object.fromEntries(names.split(';').map((name) => [name, headers[name]])),
  })
  if ((await signer.signature()) !== signature) {
    return errorReply(403, 'SignatureDoesNotMatch', `<AWSAccessKeyId>${accessKeyId}</AWSAccessKeyId>`)
  }
  if (bucket !== BUCKET) return errorReply(404, 'NoSuchBucket')
  if (headers['x-amz-content-sha256'] !== digest('sha256', body)) return errorReply(400, 'XAmzContentSHA256Mismatch')
  if (method === 'PUT' && headers['content-md5'] !== digest('md5', body, 'base64')) return errorReply(400, 'BadDigest')
}

function answer({ objects, pageKeys }, { method, url, headers, key, body }) {
  if (key === '') return listing(objects, url.searchParams, pageKeys)
  if (headers['if-none-match'] === '*' && objects.has(key)) return errorReply(412, 'PreconditionFailed')
  if (method === 'PUT') return (objects.set(key, body), { status: 200, headers: { etag: `"${digest('md5', body)}"` } })
  if (method === 'DELETE') return (objects.delete(key), { status: 204 })
  const object = objects.get(key)
  if (!object) return errorReply(404, 'NoSuchKey')
  if (!headers.range) return { status: 200, body: object }
  const [first, last] = headers.range.match(/\d+/g).map(Number)
  if (first >= object.length) return errorReply(416, 'InvalidRange')
  const part = object.subarray(first, last + 1)
  const range = `bytes ${first}-${first + part.length - 1}/${object.length}`
  return { status: 206, headers: { 'content-range': range }, body: part }
}

function listing(objects, query, pageKeys) {
  const after =
    Buffer.from(query.get('continuation-token') ?? '', 'base64').toString() || (query.get('start-after') ?? '')
  const keys = [...objects.keys()].filter((key) => key.startsWith(query.get('prefix')) && key > after).sort()
  const page = keys.slice(0, pageKeys)
  const isTruncated = keys.length > page.length
  const token = isTruncated
    ? `<NextContinuationToken>${Buffer.from(page.at(-1)).toString('base64')}</NextContinuationToken>`
    : ''
  const contents = page.map((key) => `<Contents><Key>${escaped(key)}</Key><ETag>&quot;0&quot;</ETag></Contents>`)
  const body = `<ListBucketResult><IsTruncated>${isTruncated}</IsTruncated>${token}${contents.join('')}</ListBucketResult>`
  return { status: 200, body }
}
