import t from 'tap'
import { runTool } from './support/processes.js'
import { scratch } from './support/scratch.js'

t.test('traces are written for the areas that DEBUG names, and no others', async (t) => {
  const stderrWith = async (DEBUG) => (await runTool(['get', scratch(), 'key'], { env: { DEBUG } })).stderr
  t.match(await stderrWith('segstore:*'), /segstore:cli SegstoreError/)
  t.notMatch(await stderrWith('other:*'), /segstore:cli/)
})
