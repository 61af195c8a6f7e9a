import { relative } from 'node:path'
import { isLong } from './form.js'

/** The seed of this run: SEED if set, else a fresh one. Prints how to replay it. */
export function seedFor(t) {
  const seed = Number(process.env.SEED ?? Math.floor(Math.random() * 2 ** 31))
  t.comment(`replay with: ${isLong ? 'LONG=1 ' : ''}SEED=${seed} node ${relative(process.cwd(), process.argv[1])}`)
  return seed
}

/** A xorshift generator, with the draws that tests need. */
export function seeded(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1) || 1
  const next = () => {
    state ^= state << 13
    state ^= state >>> 17
    state ^= state << 5
    return (Math.imul(state, 0x2c1b3c6d) >>> 0) / 2 ** 32
  }
  const below = (limit) => Math.floor(next() * limit)
  const bytes = (count) => {
    const result = Buffer.allocUnsafe(count)
    for (let i = 0; i < count; i++) result[i] = below(256)
    return result
  }
  return { next, below, bytes, chance: (share) => next() < share, pick: (list) => list[below(list.length)] }
}
