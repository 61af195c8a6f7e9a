import js from '@eslint/js'
import globals from 'globals'
import typescript from 'typescript-eslint'

// Each directory of src/ and those it may import. A directory names only earlier ones, so there is no cycle.
const core = ['io', 'format', 'keys', 'log', 'cleaner', 'store']
const embedded = [...core, 'control', 'archive', 'owner', 'api']
const mayImport = {
  io: [],
  terminal: [],
  format: [],
  keys: ['format'],
  log: ['io', 'format'],
  cleaner: ['format'],
  store: ['io', 'format', 'keys', 'log', 'cleaner'],
  control: core,
  archive: core,
  api: core,
  owner: [...core, 'control', 'archive', 'api'],
  files: embedded,
  adapters: embedded,
  servers: [...embedded, 'files'],
  inspect: [...embedded, 'files', 'terminal'],
  transfer: [...embedded, 'files', 'terminal', 'inspect'],
  cli: [...embedded, 'files', 'servers', 'inspect', 'transfer', 'terminal'],
}

const importDirection = Object.entries(mayImport).map(([layer, allowed]) => {
  const forbidden = [...Object.keys(mayImport), 'daemon'].filter((other) => other !== layer && !allowed.includes(other))
  const pattern = {
    regex: `^(\\.\\./)+(${forbidden.join('|')})/`,
    message: `src/${layer} may import only: ${allowed.join(', ') || 'src/errors'}.`,
  }
  return { files: [`src/${layer}/**`], rules: { 'no-restricted-imports': ['error', { patterns: [pattern] }] } }
})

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
  // The one file of src/api that lies above the owner: it joins tables to an open store.
  { files: ['src/api/store.ts'], rules: { 'no-restricted-imports': 'off' } },
)
