import { isDirectoryUrl } from '../format/archive-settings.js'
import type { Connect } from './bucket.js'

/** Each kind of bucket is loaded when it is first used. */
export const connect: Connect = async (location, signal) => {
  if (isDirectoryUrl(location.url)) {
    const { DirectoryBucket } = await import('./directory-bucket.js')
    return new DirectoryBucket(location.url, signal)
  }
  const { S3Bucket } = await import('./s3/s3-bucket.js')
  return new S3Bucket(location, { signal })
}
