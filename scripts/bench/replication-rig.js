// What the benchmark of replication runs on: a MinIO on loopback, a proxy that counts, and a timer of programs.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer, request } from 'node:http'
import { devNull } from 'node:os'
import { fileURLToPath } from 'node:url'
import { CreateBucketCommand, S3Client } from '@aws-sdk/client-s3'
import { elapsedMs, MIB } from './measure.js'

export const BUCKET = 'bench'
export const inProject = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url))

for (const name of Object.keys(process.env)) if (/^(AWS|LITESTREAM)_/.test(name)) delete process.env[name]
Object.assign(process.env, {
  AWS_ACCESS_KEY_ID: 'made-up-key',
  AWS_SECRET_ACCESS_KEY: 'made-up-secret',
  AWS_EC2_METADATA_DISABLED: 'true',
  AWS_CONFIG_FILE: devNull,
  AWS_SHARED_CREDENTIALS_FILE: devNull,
})

async function listening(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return server.address().port
}

/** It ends with this process, whose end closes its input. */
export async function startMinio(directory) {
  const spare = createServer()
  const port = await listening(spare)
  await once(spare.close(), 'close')
  const { AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY } = process.env
  const args = ['minio', directory, port, 0, AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY]
  const server = spawn(inProject('scripts/s3-server.sh'), args, { stdio: ['pipe', 'pipe', 'inherit'] })
  const [said] = await Promise.race([once(server.stdout, 'data'), once(server, 'exit')])
  if (String(said) !== 'ready\n') throw new Error('MinIO did not start.')
  const endpoint = `http://127.0.0.1:${port}`
  const client = new S3Client({ endpoint, region: 'us-east-1', forcePathStyle: true, maxAttempts: 10 })
  await client.send(new CreateBucketCommand({ Bucket: BUCKET }))
  client.destroy()
  return { port, endpoint, stop: () => (server.stdin.end(), once(server, 'exit')) }
}

/** Counts what a writer sends. Litestream's log is its level 0. */
export async function startCounter(port) {
  const counts = { requests: 0, logBytes: 0, allBytes: 0 }
  const server = createServer((asked, answer) => {
    const isLog = /\/(log|0000|ltx\/0)\//.test(asked.url)
    counts.requests++
    asked.on('data', ({ length }) => ((counts.allBytes += length), (counts.logBytes += isLog ? length : 0)))
    const { method, url: path, headers } = asked
    const passed = request({ host: '127.0.0.1', port, method, path, headers }, (reply) =>
      reply.pipe(answer.writeHead(reply.statusCode, reply.headers)),
    )
    asked.pipe(passed.on('error', () => answer.destroy()))
  })
  return { counts, endpoint: `http://127.0.0.1:${await listening(server.unref())}` }
}

/** Peak memory is as Linux last told it. */
export async function timeProgram(program, args) {
  const child = spawn(program, args, { stdio: ['ignore', 'ignore', 'inherit'] })
  let peakMib = NaN
  const watch = setInterval(() => {
    try {
      peakMib = (/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${child.pid}/status`, 'utf8'))[1] * 1024) / MIB
    } catch {
      // It has just ended, or this is not Linux.
    }
  }, 20)
  const ms = await elapsedMs(() => once(child, 'exit')).finally(() => clearInterval(watch))
  if (child.exitCode !== 0) throw new Error(`${program} failed.`)
  return { seconds: ms / 1000, peakMib }
}
