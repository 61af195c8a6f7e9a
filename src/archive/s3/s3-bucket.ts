import { createHash } from 'node:crypto'
import { SegstoreError } from '../../errors.js'
import type { ArchiveLocation } from '../../format/archive-settings.js'
import { MiB } from '../../format/limits.js'
import { nextTurn } from '../../io/timers.js'
import { type Bucket, type ByteRange, damagedObject, sha256Of } from '../bucket.js'
import { type Address, addressOf, credentialsOf } from './address.js'
import { exchange, MAX_BODY_BYTES, type Reply, type Request, signed } from './exchange.js'
import { errorCodeOf, isDenial, parseListing, refusalOf } from './replies.js'
import { DEFAULT_PATIENCE, type Patience, Retries, Transient } from './retries.js'

/** Hashing this much takes about 2 ms. */
const HASH_STEP_BYTES = 1 * MiB

export interface S3Options {
  signal?: AbortSignal
  patience?: Partial<Patience>
}

/** Makes a result of a reply, or throws: `refuse` gives the error that the reply stands for. */
type Take<T> = (reply: Reply, refuse: () => Error) => T

/** A prefix in a bucket of any S3-compatible service. Each of its four requests can be repeated safely. */
export class S3Bucket implements Bucket {
  readonly url: string
  private readonly address: Address
  private readonly patience: Patience
  private readonly retries: Retries
  private readonly signal: AbortSignal | undefined
  readonly #derivedKeys = new Map<string, ArrayBuffer>()

  constructor(location: ArchiveLocation, { signal, patience }: S3Options = {}) {
    this.url = location.url
    this.address = addressOf(location)
    this.patience = { ...DEFAULT_PATIENCE, ...patience }
    this.retries = new Retries(this.patience, signal)
    this.signal = signal
  }

  get(name: string, range?: ByteRange): Promise<Buffer | undefined> {
    const headers = range && { range: `bytes=${range.start}-${range.end - 1}` }
    return this.callIfPresent('read', name, { method: 'GET', headers }, (reply, refuse) => {
      const { status, body } = reply
      if (status === 416) throw damagedObject(this, name)
      // A service may ignore the range, and send it all.
      if (status === 200) return range ? body.subarray(range.start, range.end) : body
      if (status !== 206 || !range) throw refuse()
      const sent = `bytes ${range.start}-${range.start + body.length - 1}/`
      if (!reply.headers['content-range']?.startsWith(sent)) throw new Transient('the reply holds another range')
      return body
    })
  }

  async put(name: string, body: Buffer): Promise<void> {
    const doing = `write ${this.url}/${name}`
    if (body.length > MAX_BODY_BYTES) {
      throw new SegstoreError('SEGSTORE_TOO_LARGE', `Could not ${doing}: it is over 256 MiB. Use larger segments.`)
    }
    const md5 = await md5Of(body)
    const request: Request = {
      method: 'PUT',
      url: this.urlOf(name),
      headers: { 'content-md5': md5.toString('base64') },
      body,
    }
    const etag = await this.call(doing, request, (reply, refuse) => {
      if (reply.status !== 200) throw refuse()
      return reply.headers.etag
    })
    // The tag is the MD5 of what was stored, except under some kinds of encryption. Then only reading it back can tell.
    if (etag?.replaceAll('"', '') === md5.toString('hex') || (await this.get(name))?.equals(body)) return
    const problem = 'the service took it, but does not hold the same bytes'
    throw new SegstoreError('SEGSTORE_IO', `Could not ${doing}: ${problem}. Check the endpoint, and any proxy.`)
  }

  async list(start: string): Promise<string[]> {
    const { baseUrl, prefix } = this.address
    const names: string[] = []
    let token: string | undefined
    do {
      const after = token === undefined ? '' : `&continuation-token=${encode(token)}`
      const url = `${baseUrl}/?list-type=2&prefix=${encode(prefix + start)}${after}`
      const page = await this.call(`list ${this.url}`, { method: 'GET', url }, (reply, refuse) => {
        if (reply.status !== 200) throw refuse()
        const listing = parseListing(reply)
        if (token !== undefined && listing.nextToken === token) throw new Transient('the listing does not advance')
        if (!listing.keys.every((key) => key.startsWith(prefix + start)))
          throw new Transient('the listing has other keys')
        return listing
      })
      for (const key of page.keys) names.push(key.slice(prefix.length))
      token = page.nextToken
    } while (token !== undefined)
    return names
  }

  delete(name: string): Promise<void> {
    return this.callIfPresent('delete', name, { method: 'DELETE' }, (reply, refuse) => {
      if (reply.status >= 300) throw refuse()
    })
  }

  /**
   * Gives undefined if there is no such object. Where a key may list only its own prefix, some services deny access to
   * a missing object instead of saying that it is missing. A listing then tells the two apart.
   */
  private async callIfPresent<T>(
    verb: string,
    name: string,
    request: Omit<Request, 'url'>,
    take: Take<T>,
  ): Promise<T | undefined> {
    const doing = `${verb} ${this.url}/${name}`
    const { result, denial } = await this.call(doing, { ...request, url: this.urlOf(name) }, (reply, refuse) => {
      if (reply.status === 404 && errorCodeOf(reply) === 'NoSuchKey') return {}
      return isDenial(reply) ? { denial: refuse() } : { result: take(reply, refuse) }
    })
    if (denial && (await this.list(name)).includes(name)) throw denial
    return result
  }

  private async call<T>(doing: string, request: Request, take: Take<T>): Promise<T> {
    const { address } = this
    const bodySha256 = await sha256Of(request.body ?? Buffer.alloc(0))
    const attempt = async (): Promise<T> => {
      const signing = { ...credentialsOf(), region: address.region, cache: this.#derivedKeys }
      const reply = await exchange(await signed(request, bodySha256, signing), this.patience, this.signal)
      return take(reply, () => refusalOf(reply, address, doing))
    }
    try {
      return await this.retries.run(doing, attempt)
    } catch (error) {
      if (!(error instanceof Transient)) throw error
      const problem = `the archive at ${new URL(address.baseUrl).origin} is not available (${error.message.trim()})`
      throw new SegstoreError('SEGSTORE_IO', `Could not ${doing}: ${problem}. Check the service, and try again.`)
    }
  }

  private urlOf(name: string): string {
    return `${this.address.baseUrl}/${(this.address.prefix + name).split('/').map(encode).join('/')}`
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

/** As the signature spells it. */
const encode = (text: string): string =>
  encodeURIComponent(text).replace(/[!'()*]/g, (mark) => `%${mark.charCodeAt(0).toString(16).toUpperCase()}`)
