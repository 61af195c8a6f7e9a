// A real S3 server on loopback, with an empty bucket, until the test ends.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { createServer } from 'node:net'
import { fileURLToPath } from 'node:url'
import { AwsClient } from 'aws4fetch'
import { BUCKET, CREDENTIALS } from './mock-s3.js'
import { startProgram } from './processes.js'
import { scratch } from './scratch.js'

const SCRIPT = fileURLToPath(new URL('../../scripts/s3-server.sh', import.meta.url))
const { AWS_ACCESS_KEY_ID: accessKeyId, AWS_SECRET_ACCESS_KEY: secretAccessKey } = CREDENTIALS

async function freePorts(count) {
  const servers = Array.from({ length: count }, () => createServer().listen(0, '127.0.0.1'))
  await Promise.all(servers.map((server) => once(server, 'listening')))
  const ports = servers.map((server) => server.address().port)
  await Promise.all(servers.map((server) => once(server.close(), 'close')))
  return ports
}

export async function startS3Server(t, service) {
  const ports = await freePorts(2)
  const server = startProgram(SCRIPT, [service, scratch(), ...ports, accessKeyId, secretAccessKey])
  t.teardown(() => (server.stdin.end(), server.ended))
  await Promise.race([once(server.stdout, 'data'), server.ended])
  assert.equal(server.output, 'ready\n', server.errors)
  const endpoint = `http://127.0.0.1:${ports[0]}`
  const client = new AwsClient({ accessKeyId, secretAccessKey, service: 's3', region: 'us-east-1' })
  // The client repeats a request that is answered with 503, as it is while a service starts.
  const made = await client.fetch(`${endpoint}/${BUCKET}`, { method: 'PUT' })
  assert.equal(made.status, 200, await made.text())
  return { endpoint }
}
