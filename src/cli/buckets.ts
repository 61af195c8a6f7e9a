// How commands name a bucket.
export const URL_ARGUMENT = {
  type: 'string',
  demandOption: true,
  describe: 's3://bucket/prefix or file:///directory',
} as const

export const SERVICE = {
  endpoint: {
    type: 'string',
    requiresArg: true,
    describe: "The service's URL, or aws; https://{bucket}.HOST puts the bucket in the host name",
  },
  region: { type: 'string', requiresArg: true, describe: "The bucket's region" },
} as const
