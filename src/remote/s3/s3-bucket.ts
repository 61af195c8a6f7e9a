import { createHash } from 'node:crypto'
import { setMaxListeners } from 'node:events'
import type { Readable } from 'node:stream'
import type { S3Client } from '@aws-sdk/client-s3'
import fastq from 'fastq'
import { SegstoreError } from '../../errors.js'
import { type ArchiveLocation, parseArchiveUrl, withService } from '../../format/archive-settings.js'
import { MiB } from '../../format/limits.js'
import { nextTurn } from '../../io/timers.js'
import { type Bucket, type ByteRange, damagedObject, sha256Of } from '../bucket.js'
import { type Address, credentialsInEnvironment, newClient } from './client.js'
import { MAX_BODY_BYTES } from './exchange.js'
import { explained } from './explain.js'
import { DEFAULT_PATIENCE, type Failure, isRefusal, type Patience, statusOf } from './retries.js'
import { loadSdk } from './sdk.js'

const MOST_REQUESTS = 16
/** Hashing this much takes about 2 ms. */
const HASH_STEP_BYTES = 1 * MiB

export interface S3Options {
  signal?: AbortSignal
  patience?: Partial<Patience>
}

/** A prefix in a bucket of any S3-compatible service. Each of its requests can be repeated safely. */
export class S3Bucket implements Bucket {
  readonly url: string
  private readonly sdk = loadSdk()
  private readonly address: Address
  private readonly patience: Patience
  private readonly signal: AbortSignal | undefined
  /** A request keeps its place while it pauses, so that a struggling service gets fewer. */
  private readonly line = fastq.promise((request: () => Promise<unknown>) => request(), MOST_REQUESTS)
  /** Of the last request that ran out of attempts. */
  private defeat: Failure | undefined
  #current: { credentials: string | undefined; client: S3Client } | undefined

  constructor(location: ArchiveLocation, { signal, patience }: S3Options = {}) {
    const { endpoint, region } = withService(location) as Required<ArchiveLocation>
    this.url = location.url
    this.address = { endpoint, region, ...parseArchiveUrl(location.url) }
    this.patience = { ...DEFAULT_PATIENCE, ...patience }
    this.signal = signal
    if (signal) setMaxListeners(0, signal)
  }

  async get(name: string, range?: ByteRange): Promise<Buffer | undefined> {
    const command = new this.sdk.GetObjectCommand({
      ...this.placeOf(name),
      Range: range && `bytes=${range.start}-${range.end - 1}`,
    })
    return this.explaining(`read ${this.url}/${name}`, async () => {
      const reply = await this.send((client) => client.send(command)).catch((failure: Failure) => {
        if (statusOf(failure) === 416) throw damagedObject(this, name)
        return this.unlessMissing(name, failure)
      })
      if (!reply) return undefined
      const [body = Buffer.alloc(0)] = (await (reply.Body as Readable).toArray()) as Buffer[]
      // A service may ignore the range, and send it all.
      if (reply.$metadata.httpStatusCode === 200) return body.subarray(range?.start, range?.end)
      if (range && reply.ContentRange?.startsWith(`bytes ${range.start}-${range.start + body.length - 1}/`)) return body
      throw new Error('the reply holds another range')
    })
  }

  async put(name: string, body: Buffer): Promise<void> {
    await this.write(name, body, undefined)
  }

  create(name: string, body: Buffer): Promise<boolean> {
    return this.write(name, body, '*')
  }

  list(start: string, after?: string): Promise<string[]> {
    const { bucket, prefix } = this.address
    const query = { Bucket: bucket, Prefix: prefix + start, StartAfter: after && prefix + after }
    const listAll = async (client: S3Client): Promise<string[]> => {
      const names: string[] = []
      let isWhole = false
      for await (const page of this.sdk.paginateListObjectsV2({ client, stopOnSameToken: true }, query)) {
        for (const { Key } of page.Contents ?? []) {
          if (!Key?.startsWith(query.Prefix)) throw new Error('the listing has other keys')
          names.push(Key.slice(prefix.length))
        }
        isWhole = page.IsTruncated === false
      }
      // A listing that passed for whole, and was not, could hide a claim on an object.
      if (!isWhole) throw new Error('the reply is no whole S3 listing')
      return names.sort()
    }
    return this.explaining(`list ${this.url}`, () => this.send(listAll))
  }

  async delete(name: string): Promise<void> {
    const command = new this.sdk.DeleteObjectCommand(this.placeOf(name))
    await this.explaining(`delete ${this.url}/${name}`, () =>
      this.send((client) => client.send(command)).catch((failure: Failure) => this.unlessMissing(name, failure)),
    )
  }

  private async write(name: string, body: Buffer, ifNoneMatch: '*' | undefined): Promise<boolean> {
    const doing = `write ${this.url}/${name}`
    if (body.length > MAX_BODY_BYTES) {
      throw new SegstoreError('SEGSTORE_TOO_LARGE', `Could not ${doing}: it is over 256 MiB. Use larger segments.`)
    }
    const [md5, sha256] = await Promise.all([md5Of(body), sha256Of(body)])
    const input = { ...this.placeOf(name), Body: body, ContentMD5: md5.toString('base64'), IfNoneMatch: ifNoneMatch }
    const command = new this.sdk.PutObjectCommand(input)
    // The signer would otherwise hash the body on the event loop, at each attempt.
    command.middlewareStack.add(
      (next) => (args) => {
        Object.assign((args.request as { headers: object }).headers, { 'x-amz-content-sha256': sha256 })
        return next(args)
      },
      { step: 'build' },
    )
    const reply = await this.explaining(doing, () =>
      this.send((client) => client.send(command)).catch((failure: Failure) => {
        if (!ifNoneMatch || statusOf(failure) !== 412) throw failure
      }),
    )
    // The tag is the MD5 of what was stored, except under some kinds of encryption. Then only reading it back can tell.
    // An object that was there already may be this one, from an attempt whose reply was lost.
    if (reply?.ETag?.replaceAll('"', '') === md5.toString('hex') || (await this.get(name))?.equals(body)) return true
    if (!reply) return false
    const problem = 'the service took it, but does not hold the same bytes'
    throw new SegstoreError('SEGSTORE_IO', `Could not ${doing}: ${problem}. Check the endpoint, and any proxy.`)
  }

  /**
   * Throws unless there is no such object. Where a key may list only its own prefix, some services deny access to a
   * missing object instead of saying that it is missing. A listing then tells the two apart.
   */
  private async unlessMissing(name: string, failure: Failure): Promise<undefined> {
    if (failure.Code === 'NoSuchKey') return
    if (failure.Code !== 'AccessDenied' || (await this.list(name)).includes(name)) throw failure
  }

  private send<T>(request: (client: S3Client) => Promise<T>): Promise<T> {
    const earlierDefeat = this.defeat
    return this.line.push(async () => {
      // In an outage, those that waited in line share one failure, and do not each sit out their own.
      if (this.defeat && this.defeat !== earlierDefeat) throw this.defeat
      return request(this.client).catch((failure: Failure) => {
        if (failure.$metadata && !isRefusal(failure)) this.defeat = failure
        throw failure
      })
    }) as Promise<T>
  }

  private async explaining<T>(doing: string, work: () => Promise<T>): Promise<T> {
    try {
      return await work()
    } catch (error) {
      this.signal?.throwIfAborted()
      throw error instanceof SegstoreError ? error : explained(error as Failure, this.address, doing)
    }
  }

  private get client(): S3Client {
    const given = credentialsInEnvironment()
    const credentials = given && JSON.stringify(given)
    if (!this.#current || this.#current.credentials !== credentials) {
      this.#current = { credentials, client: newClient(this.address, given, this.patience, this.signal) }
    }
    return this.#current.client
  }

  private placeOf(name: string): { Bucket: string; Key: string } {
    return { Bucket: this.address.bucket, Key: this.address.prefix + name }
  }
}

async function md5Of(body: Buffer): Promise<Buffer> {
  const hash = createHash('md5')
  for (let start = 0; start < body.length; start += HASH_STEP_BYTES) {
    if (start > 0) await nextTurn()
    hash.update(body.subarray(start, start + HASH_STEP_BYTES))
  }
  return hash.digest()
}
