import { tmpdir } from 'node:os'

export default { cacheDir: tmpdir(), test: { root: import.meta.dirname, include: ['keyv.suite.js'], cache: false } }
