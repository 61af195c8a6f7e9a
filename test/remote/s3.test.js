import { createHash } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { buffer } from 'node:stream/consumers'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { GetObjectCommand } from '@aws-sdk/client-s3'
import t from 'tap'
import { credentialsInEnvironment, newClient } from '#src/remote/s3/client.js'
import { DEFAULT_PATIENCE } from '#src/remote/s3/retries.js'
import { S3Bucket } from '#src/remote/s3/s3-bucket.js'
import { checkArchiveSettings } from '#src/format/archive-settings.js'
import { locationAt, valueFor } from '../support/archives.js'
import { faultyProxy, PASSING_FAULTS } from '../support/faulty-proxy.js'
import { CREDENTIALS, errorReply, mockS3, resolveToLoopback, serve, useMadeUpCredentials } from '../support/mock-s3.js'
import { scratch } from '../support/scratch.js'

const BODY = valueFor('body')
const bucketAt = (server, { prefix, signal, ...patience } = {}) =>
  new S3Bucket(locationAt(server, prefix), { signal, patience: { firstPauseMs: 1, ...patience } })

t.afterEach(useMadeUpCredentials)

t.test('objects, ranges and paged listings, under an awkward prefix', async (t) => {
  const s3 = await mockS3(t)
  const bucket = bucketAt(s3, { prefix: "a b/é+&'<%41>" })
  const names = Array.from({ length: 20 }, (_, i) => `x/${100 + i}`)
  await Promise.all([...names, 'y/other'].map((name) => bucket.put(name, BODY)))
  t.ok(s3.objects.has("a b/é+&'<%41>/x/100"))
  t.same(await bucket.list('x/'), names)
  t.same(await bucket.get(names[0], { start: 10, end: 20 }), BODY.subarray(10, 20))
  await bucket.delete(names[0])
  t.equal(await bucket.get(names[0]), undefined)
})

t.test('every request gets past every passing fault', async (t) => {
  const proxy = await faultyProxy(t, (await mockS3(t)).endpoint)
  const bucket = bucketAt(proxy)
  for (const fault of PASSING_FAULTS) {
    let count = 0
    proxy.faultFor = () => (count++ % 3 < 2 ? fault : undefined)
    await bucket.put('a', BODY)
    const found = [await bucket.get('a'), await bucket.list('')]
    await bucket.delete('a')
    t.same([...found, await bucket.get('a')], [BODY, ['a'], undefined], fault)
  }
})

t.test('silence ends an attempt, and an abort ends the request', async (t) => {
  const proxy = await faultyProxy(t, (await mockS3(t)).endpoint)
  proxy.faultFor = () => 'hang'
  await t.rejects(bucketAt(proxy, { silenceMs: 20, attempts: 2 }).get('a'), {
    code: 'SEGSTORE_IO',
    message: /no answer/,
  })
  const stop = new AbortController()
  proxy.faultFor = () => (stop.abort(new Error('stopped')), 'hang')
  await t.rejects(bucketAt(proxy, { signal: stop.signal }).get('a'), { message: 'stopped' })
})

const tagOf = (body) => ({ etag: `"${createHash('md5').update(body).digest('hex')}"` })

t.test('a reply that keeps coming outlasts the limit on silence, and a late error is retried', async (t) => {
  const silenceMs = 250
  const replies = [errorReply(500, 'InternalError'), { status: 200, body: 'x'.repeat(60) }]
  const server = await serve(t, async (_, response) => {
    const { status, body } = replies.shift()
    response.writeHead(status)
    for (const piece of body.match(/.{1,30}/g)) {
      await new Promise((sent) => response.write(piece, sent))
      // Holds the event loop, so that the client's timer is overdue while these bytes wait for it.
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, silenceMs + 10)
    }
    response.end()
  })
  t.equal(String(await bucketAt(server, { silenceMs, attempts: 2 }).get('a')), 'x'.repeat(60))
})

t.test("an upload is given time to leave the system's buffers, but not for ever", async (t) => {
  const body = valueFor('body', 0, 2 ** 20)
  const slow = await serve(t, async (incoming, response) => {
    await sleep(600)
    response.writeHead(200, tagOf(await buffer(incoming))).end()
  })
  await t.resolves(bucketAt(slow, { silenceMs: 250, attempts: 1 }).put('a', body))

  let attempts = 0
  const deaf = await serve(t, () => attempts++)
  await t.rejects(bucketAt(deaf, { silenceMs: 250, drainMs: 50 }).put('a', body), { message: /no answer/ })
  t.equal(attempts, 2, 'the second silence ends the request')
})

t.test('a large upload is sent over many turns of the event loop, and no further once it is refused', async (t) => {
  const body = Buffer.alloc(32 * 2 ** 20)
  let [turns, isDone] = [0, false]
  const uploading = bucketAt(await mockS3(t))
    .put('a', body)
    .finally(() => (isDone = true))
  for (; !isDone; turns++) await nextTurn()
  await uploading
  t.ok(turns >= 128)

  let closed
  const refusing = await serve(t, ({ socket }, response) => {
    closed = new Promise((resolve) => socket.on('close', () => resolve(socket.bytesRead)))
    response.writeHead(403).end(errorReply(403, 'ExpiredToken').body)
  })
  await t.rejects(bucketAt(refusing).put('a', body), { message: /Renew AWS_SESSION_TOKEN/ })
  t.ok((await closed) < body.length / 2)
})

t.test('a service that denies access to a missing object is asked for a listing', async (t) => {
  const s3 = await mockS3(t)
  const bucket = bucketAt(s3)
  await bucket.put('ab', BODY)
  s3.override = ({ key }) => (key === '' ? undefined : errorReply(403, 'AccessDenied'))
  t.equal(await bucket.get('a'), undefined)
  await t.resolves(bucket.delete('a'))
  await t.rejects(bucket.get('ab'), { message: /read .*ab \(AccessDenied\)/ }, 'one that is there is not missing')
  await t.rejects(bucket.delete('ab'), { message: /delete .*ab \(AccessDenied\)/ })
  s3.override = () => errorReply(403, 'AccessDenied')
  await t.rejects(bucket.get('a'), { message: /AccessDenied/ }, 'nor is one that cannot be listed')
})

t.test('{bucket} in the endpoint makes the bucket a virtual host', async (t) => {
  const [s3, hosts] = [await mockS3(t), resolveToLoopback(t)]
  const endpoint = s3.endpoint.replace('127.0.0.1', '{bucket}.s3.test')
  const settings = checkArchiveSettings({ ...locationAt(s3), endpoint: `${endpoint}/`, localBytes: 0 })
  t.equal(settings.endpoint, endpoint)
  const bucket = new S3Bucket(settings)
  await bucket.put('a', BODY)
  t.same([await bucket.list(''), await bucket.get('a')], [['a'], BODY])
  t.same([[...hosts], [...s3.objects.keys()]], [['shelf.s3.test'], ['store/a']])
  process.env.AWS_ENDPOINT_URL = endpoint
  t.same(await new S3Bucket({ url: settings.url }).get('a'), BODY)
  t.throws(() => checkArchiveSettings({ ...settings, url: 's3://No_Host' }), { message: /lowercase/ })

  s3.override = () => errorReply(403, 'PathStyleDomainForbidden')
  await t.rejects(bucketAt(s3).get('a'), { message: /https:..\{bucket\}\./ })
})

t.test('attempts are bounded, and requests in line share a defeat', async (t) => {
  const s3 = await mockS3(t)
  s3.override = () => errorReply(503, 'SlowDown')
  const bucket = bucketAt(s3, { attempts: 3 })
  const outcomes = await Promise.allSettled(Array.from({ length: 200 }, () => bucket.get('a')))
  t.ok(outcomes.every(({ reason }) => /not available \(SlowDown\)/.test(reason.message)))
  t.equal(s3.requests.length, 16 * 3)
  s3.override = () => undefined
  t.equal(await bucket.get('a'), undefined, 'the next request is tried afresh')
})

t.test('a wrong bucket, key or region is named, at once, without the credentials', async (t) => {
  const s3 = await mockS3(t)
  const refused = async (bucket, message) => {
    s3.requests.length = 0
    const error = await bucket.get('a').catch((error) => error)
    t.match(error, { code: 'SEGSTORE_IO', message })
    t.notMatch(error.stack, /made-up/)
    t.ok(s3.requests.length <= 1)
    useMadeUpCredentials()
  }
  await refused(new S3Bucket({ ...locationAt(s3), url: 's3://nowhere/x' }), /no bucket "nowhere"/)
  for (const [name, value, message] of [
    ['AWS_ACCESS_KEY_ID', 'made-up-other', /does not know the access key/],
    ['AWS_SECRET_ACCESS_KEY', 'made-up-other', /secret key is wrong/],
    ['AWS_SECRET_ACCESS_KEY', '', /AWS_SECRET_ACCESS_KEY is not set/],
    ['AWS_SESSION_TOKEN', 'made-up\ntoken', /AWS_SESSION_TOKEN holds a character/],
  ]) {
    process.env[name] = value
    await refused(bucketAt(s3), message)
  }
  s3.override = () => ({ ...errorReply(301, 'PermanentRedirect'), headers: { 'x-amz-bucket-region': 'eu-west-1' } })
  await refused(bucketAt(s3), /is in eu-west-1, not us-east-1/)
  s3.override = () => errorReply(400, 'InvalidTokenId')
  await refused(bucketAt(s3), /Renew AWS_SESSION_TOKEN/)
  s3.override = () => ({ status: 401 })
  await refused(bucketAt(s3), /HTTP 401.*refused the credentials/)
  s3.override = () => ({ status: 404, body: '<html>Not here</html>' })
  await refused(bucketAt(s3), /HTTP 404.*endpoint/)
})

t.test('odd replies are never taken for data', async (t) => {
  const s3 = await mockS3(t)
  const bucket = bucketAt(s3, { attempts: 2 })
  const replying = (reply) => (s3.override = () => reply)
  for (const body of [
    '<html>Welcome</html>',
    '<ListBucketResult><IsTruncated>false</IsTruncated><Contents><Key>store/a</Key></Contents>',
    '<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>',
    '<ListBucketResult><IsTruncated>true</IsTruncated><NextContinuationToken>1</NextContinuationToken></ListBucketResult>',
  ]) {
    replying({ status: 200, body })
    await t.rejects(bucket.list(''), { code: 'SEGSTORE_IO', message: /listing/ })
  }
  replying({ status: 206, headers: { 'content-range': 'bytes 0-9/4000' }, body: BODY.subarray(0, 10) })
  await t.rejects(bucket.get('a', { start: 10, end: 20 }), { message: /another range/ })
  replying({ status: 200, body: BODY })
  t.same(await bucket.get('a', { start: 10, end: 20 }), BODY.subarray(10, 20), 'a range that was ignored')
  await t.resolves(bucket.put('a', BODY), 'without an MD5 tag, the upload is read back')
  await t.rejects(bucket.put('a', Buffer.from('other')), { message: /same bytes/ })
})

t.test("the environment's endpoint does not replace a given one, nor AWS", async (t) => {
  const [s3, other] = [await mockS3(t), await mockS3(t)]
  process.env.AWS_ENDPOINT_URL = process.env.AWS_ENDPOINT_URL_S3 = other.endpoint
  await bucketAt(s3).put('a', BODY)
  t.same([s3.objects.size, other.requests], [1, []])

  const address = { endpoint: 'aws', region: 'eu-west-1', bucket: 'shelf' }
  const client = newClient(address, credentialsInEnvironment(), DEFAULT_PATIENCE)
  // This step ends the request before anything is sent.
  client.middlewareStack.add(
    () =>
      ({ request }) =>
        Promise.reject(new Error(request.hostname)),
    { step: 'build' },
  )
  const command = new GetObjectCommand({ Bucket: 'shelf', Key: 'a' })
  await t.rejects(client.send(command), { message: 'shelf.s3.eu-west-1.amazonaws.com' })
})

t.test('credentials come from the environment as it is now, or else from a profile', async (t) => {
  const s3 = await mockS3(t)
  const bucket = bucketAt(s3)
  process.env.AWS_ACCESS_KEY_ID = 'made-up-other'
  await t.rejects(bucket.put('a', BODY), { message: /does not know the access key/ })
  process.env.AWS_ACCESS_KEY_ID = `${CREDENTIALS.AWS_ACCESS_KEY_ID}\r`
  await bucket.put('a', BODY)

  for (const name of Object.keys(CREDENTIALS)) delete process.env[name]
  await t.rejects(bucket.get('a'), { code: 'SEGSTORE_IO', message: /no credentials.*AWS_PROFILE/ })
  const lines = Object.entries(CREDENTIALS).map(([name, value]) => `${name.toLowerCase()} = ${value}`)
  Object.assign(process.env, { AWS_SHARED_CREDENTIALS_FILE: scratch(), AWS_PROFILE: 'backups' })
  writeFileSync(process.env.AWS_SHARED_CREDENTIALS_FILE, ['[backups]', ...lines].join('\n'))
  t.same(await bucketAt(s3).get('a'), BODY)
})

t.test('no newer checksum is sent or asked for', async (t) => {
  const [s3, names] = [await mockS3(t), []]
  s3.override = ({ headers }) => void names.push(...Object.keys(headers))
  await bucketAt(s3).put('a', BODY)
  await bucketAt(s3).get('a')
  t.match(names.join(), /content-md5/)
  t.notMatch(names.join(), /checksum|trailer/)
})

t.test('a create whose reply is lost, or which meets another, is tried again', async (t) => {
  const s3 = await mockS3(t)
  const proxy = await faultyProxy(t, s3.endpoint)
  const [faults, replies] = [['lose reply'], [errorReply(409, 'ConditionalRequestConflict')]]
  proxy.faultFor = () => faults.shift()
  t.equal(await bucketAt(proxy).create('a', BODY), true)
  s3.override = () => replies.shift()
  t.equal(await bucketAt(s3).create('a', Buffer.from('other')), false)
})

t.test('bad settings are refused without being repeated', async (t) => {
  const good = { url: 's3://b/p', endpoint: 'http://127.0.0.1:1', localBytes: 0 }
  for (const bad of [
    ...['b/p', 's3://', 's3://key:hidden@b', 's3://b/../c', 's3://b//c', 's3://b/\n', `s3://b/${'x'.repeat(600)}`].map(
      (url) => ({ url }),
    ),
    ...['127.0.0.1:1', 'ftp://127.0.0.1', 'http://key:hidden@127.0.0.1', 5].map((endpoint) => ({ endpoint })),
    ...[undefined, -1, NaN, Infinity, '1GiB'].map((localBytes) => ({ localBytes })),
    ...['http://{name}.test', 'http://{bucket}.{bucket}.test', 'http://a.test/{bucket}'].map((endpoint) => ({
      endpoint,
    })),
    { localBytes: 2 ** 53 },
    ...[-1, NaN, '7d', null].map((retention) => ({ retention })),
    { region: 'a/b' },
    { secretAccessKey: 'hidden' },
  ]) {
    t.throws(() => checkArchiveSettings({ ...good, ...bad }), { code: 'SEGSTORE_INVALID', message: /^(?!.*hidden)/ })
  }
})
