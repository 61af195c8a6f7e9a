const CHUNK_BYTES = 16384

/** A web stream that also serves readers who bring their own buffers. `read` gives 0 at the end. */
export function byteStream(read: (into: Uint8Array) => Promise<number>, onEnd: () => Promise<void>): ReadableStream {
  const { ReadableStream: WebStream } = process.getBuiltinModule('node:stream/web')
  return new WebStream({
    type: 'bytes',
    autoAllocateChunkSize: CHUNK_BYTES,
    async pull(controller) {
      const request = controller.byobRequest as unknown as { view: Uint8Array; respond(bytes: number): void }
      const bytesRead = await read(request.view)
      if (bytesRead === 0) {
        await onEnd()
        controller.close()
      }
      request.respond(bytesRead)
    },
    cancel: onEnd,
  }) as ReadableStream
}
