import js from '@eslint/js'
import globals from 'globals'
import typescript from 'typescript-eslint'

// Each directory of src/ and those it may import. A directory names only earlier ones, so there is no cycle.
const core = ['io', 'format', 'encodings', 'keys', 'log', 'cleaner', 'store']
const embedded = [...core, 'control', 'remote', 'archive', 'replica', 'api', 'files', 'session']
const mayImport = {
  io: [],
  terminal: [],
  format: [],
  encodings: ['io', 'format'],
  keys: ['io', 'format'],
  log: ['io', 'format'],
  cleaner: ['io', 'format'],
  store: ['io', 'format', 'encodings', 'keys', 'log', 'cleaner'],
  control: core,
  remote: ['io', 'format'],
  archive: [...core, 'remote'],
  replica: [...core, 'remote', 'archive'],
  api: core,
  files: [...core, 'api'],
  session: [...core, 'control', 'remote', 'archive', 'replica', 'api', 'files'],
  adapters: embedded,
  servers: embedded,
  tools: [...embedded, 'terminal'],
  cli: [...embedded, 'servers', 'tools', 'terminal'],
}

const importDirection = Object.entries(mayImport).map(([layer, allowed]) => {
  const forbidden = [...Object.keys(mayImport), 'daemon'].filter((other) => other !== layer && !allowed.includes(other))
  const pattern = {
    regex: `^(\\.\\./)+(${forbidden.join('|')})/`,
    message: `src/${layer} may import only: ${allowed.join(', ') || 'src/errors'}.`,
  }
  return { files: [`src/${layer}/**`], rules: { 'no-restricted-imports': ['error', { patterns: [pattern] }] } }
})

// The library may run in a user's tests, where these are often faked. The programs have their processes to themselves.
const message = 'Take timers and the monotonic clock from src/io/timers.ts.'
const timers = ['setImmediate', 'setTimeout', 'setInterval', 'clearImmediate', 'clearTimeout', 'clearInterval']
const realTime = {
  files: [...embedded, 'adapters'].map((layer) => `src/${layer}/**`),
  rules: {
    'no-restricted-globals': [
      'error',
      ...[...timers, 'queueMicrotask', 'performance'].map((name) => ({ name, message })),
    ],
    'no-restricted-syntax': [
      'error',
      { selector: 'ImportDeclaration[source.value=/^node:(timers.promises|perf_hooks)$/]', message },
      { selector: 'MemberExpression[object.name=process][property.name=/^(nextTick|hrtime)$/]', message },
      { selector: 'MemberExpression[object.name=AbortSignal][property.name=timeout]', message },
    ],
  },
}

export default typescript.config(
  { ignores: ['dist', '.tap'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['**/*.ts'],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      // An async method turns what it throws into a rejection, whether or not it awaits.
      '@typescript-eslint/require-await': 'off',
    },
  },
  importDirection,
  realTime,
)
