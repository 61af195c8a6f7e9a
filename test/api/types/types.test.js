import { fileURLToPath } from 'node:url'
import t from 'tap'
import { runNode } from '../../support/processes.js'

const path = (relative) => fileURLToPath(new URL(relative, import.meta.url))

t.test('the declarations infer what is stored, and refuse misuse', async (t) => {
  const { status, stdout } = await runNode([path('../../../node_modules/typescript/bin/tsc'), '-p', path('.')])
  t.strictSame([stdout, status], ['', 0])
})
