// What a user's tests do, for Jest and Vitest. `clock` is `jest` or `vi`.
const { mkdtempSync, readFileSync } = require('node:fs')
const { runInNewContext } = require('node:vm')

module.exports = function defineTests({ test, expect, clock, open, SegstoreError, files, KeyvSegstore }) {
  const newDirectory = () => `${mkdtempSync('store-')}/data`

  test('makes, locks, reads and reopens a store', async () => {
    const directory = newDirectory()
    const store = await open(directory)
    await store.put('bytes', readFileSync(__filename))
    await store.put('foreign', runInNewContext('new Uint8Array([1, 2])'))
    await expect(open(directory)).rejects.toBeInstanceOf(SegstoreError)
    await store.close()
    const again = await open(directory, { cleaner: 'daemon' })
    expect(await again.get('bytes')).toEqual(readFileSync(__filename))
    expect(await again.getMany(['foreign', 'none'])).toEqual([Buffer.from([1, 2]), undefined])
    await files(again).writeFile('/a', 'text')
    await expect(files(again).readFile('/none')).rejects.toMatchObject({ code: 'ENOENT' })
    await again.close()
  })

  test('loads the code of the archive when it is needed', async () => {
    const store = await open(newDirectory(), { segmentSize: 65536, archive: JSON.parse(process.env.ARCHIVE) })
    for (let i = 0; i < 300; i++) await store.put(`k${i}`, Buffer.alloc(4000, i))
    while (!store.segments().some(({ state }) => state === 'archived')) await store.clean()
    expect(await store.get('k1')).toEqual(Buffer.alloc(4000, 1))
    await store.close()
  })

  test('works under fake timers, and expires keys by the fake clock', async () => {
    clock.useFakeTimers()
    const directory = newDirectory()
    const store = await open(directory, { segmentSize: 65536 })
    for (let i = 0; i < 500; i++) await store.put('hot', Buffer.alloc(4000), { sync: i === 0 })
    await store.transaction((tx) => tx.put('brief', 'x', { ttl: 1000 }))
    await store.clean()
    await expect(open(directory)).rejects.toMatchObject({ code: 'SEGSTORE_LOCKED' })
    expect(await store.has('brief')).toBe(true)
    clock.advanceTimersByTime(1001)
    expect(await store.keys().toArray()).toEqual(['hot'])
    const cache = new KeyvSegstore(newDirectory())
    await cache.set('a', 'b')
    await cache.disconnect()
    clock.useRealTimers()
    await store.put('after', 'x', { sync: true })
    await store.close()
  })
}
