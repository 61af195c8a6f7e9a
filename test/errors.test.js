import { constants } from 'node:os'
import { runInNewContext } from 'node:vm'
import t from 'tap'
import { hasCode, ioError, messageOf, SegstoreError } from '#src/errors.js'

t.test("another realm's errors are recognised, and things that only look like errors are not", async (t) => {
  const foreign = runInNewContext("Object.assign(new Error('no room'), { code: 'ENOSPC' })")
  t.same(
    [hasCode(foreign, 'ENOSPC'), messageOf(foreign), ioError(foreign, 'write').code],
    [true, 'no room', 'SEGSTORE_FULL'],
  )
  t.notOk(hasCode({ code: 'ENOSPC' }, 'ENOSPC'))
})

t.test('a used-up quota is a full disk, though Node has no name for it', async (t) => {
  const unnamed = (errno) =>
    Object.assign(new Error('write'), { code: `Unknown system error ${-errno}`, errno: -errno })
  const [quota, other] = [constants.errno.EDQUOT, constants.errno.ESTALE].map(unnamed)
  t.match(ioError(quota, 'write'), { code: 'SEGSTORE_FULL', message: /quota is used up/ })
  t.same(
    [hasCode(quota, 'EDQUOT'), hasCode(other, 'EDQUOT'), ioError(other, 'write').code],
    [true, false, 'SEGSTORE_IO'],
  )
})

t.test("another copy's SegstoreError is an instance of this one, but not of its subclasses", async (t) => {
  const copy = await import(`${import.meta.resolve('#src/errors.js')}?copy`)
  class Narrower extends SegstoreError {}
  const values = [copy.invalid('no'), new Narrower('SEGSTORE_IO', 'no'), new Error('no'), null]
  t.not(copy.SegstoreError, SegstoreError)
  t.same(
    values.map((value) => value instanceof SegstoreError),
    [true, true, false, false],
  )
  t.same(
    values.map((value) => value instanceof Narrower),
    [false, true, false, false],
  )
})
