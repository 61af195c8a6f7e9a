import type { Connect } from '../bucket.js'

/** The signer and the XML parser are loaded only here. */
export const connectToS3: Connect = async (location, signal) => {
  const { S3Bucket } = await import('./s3-bucket.js')
  return new S3Bucket(location, { signal })
}
