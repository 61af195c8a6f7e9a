import t from 'tap'
import { alignCells, wrapItems } from '#src/terminal/table.js'

t.test('columns line up by their width on the screen', async (t) => {
  const rows = [
    ['日本語', '1', 'last'],
    ['\x1b[31mred\x1b[39m', '1000', ''],
  ]
  t.same(alignCells(rows, [false, true]), ['日本語     1  last', '\x1b[31mred\x1b[39m     1000'])
})

t.test('lines break only between items', async (t) => {
  t.same(wrapItems(['one', 'two', 'three', 'much too long'], 7), ['one two', 'three', 'much too long'])
})
