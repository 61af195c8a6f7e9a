import t from 'tap'
import { NumberMap } from '#src/files/number-map.js'

t.test('numbers that agree in their low 32 bits stay apart', async (t) => {
  const numbers = [1, 2 ** 22 + 1, 2 ** 32 + 1, 2 ** 47 + 1]
  const map = new NumberMap()
  for (const number of numbers) map.set(number, 'old').set(number, number)
  t.same([...map.values()], numbers)
  t.same([map.get(2 ** 32 + 1), map.has(2 ** 33 + 1)], [2 ** 32 + 1, false])
})
