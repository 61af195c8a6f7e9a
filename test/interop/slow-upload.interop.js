// A slow upload over TLS, where Node shows no progress within one write. Needs openssl, for a certificate.
import { execFileSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import https from 'node:https'
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { S3Bucket } from '#src/remote/s3/s3-bucket.js'
import { errorReply, useMadeUpCredentials } from '../support/mock-s3.js'
import { scratch } from '../support/scratch.js'

const MIB = 2 ** 20
const SILENCE_MS = 5000

t.test('an upload that moves for longer than any limit is not cut off, and is retried after an error', async (t) => {
  const [key, cert] = [scratch(), scratch()]
  const request = 'req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1'.split(' ')
  execFileSync('openssl', [...request, '-keyout', key, '-out', cert], { stdio: 'ignore' })
  https.globalAgent = new https.Agent({ ca: readFileSync(cert) })
  useMadeUpCredentials()

  const received = []
  const server = https.createServer(
    { key: readFileSync(key), cert: readFileSync(cert) },
    async (incoming, response) => {
      const [isFirst, hash] = [received.length === 0, createHash('md5')]
      let bytes = 0
      for await (const chunk of incoming) {
        hash.update(chunk)
        if (isFirst && (bytes % MIB) + chunk.length >= MIB) await sleep(125)
        bytes += chunk.length
      }
      received.push(bytes)
      if (isFirst) response.writeHead(500).end(errorReply(500, 'InternalError').body)
      else response.writeHead(200, { etag: hash.digest('hex') }).end()
    },
  )
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => server.close())

  // The first attempt takes 16 s.
  const location = { url: 's3://b/p', endpoint: `https://127.0.0.1:${server.address().port}` }
  await new S3Bucket(location, { patience: { silenceMs: SILENCE_MS, drainMs: 0 } }).put('a', Buffer.alloc(128 * MIB))
  t.same(received, [128 * MIB, 128 * MIB])
})
