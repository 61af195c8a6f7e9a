import js from '@eslint/js'
import globals from 'globals'
import typescript from 'typescript-eslint'

// Each directory of src/ and those it may import. A directory names only earlier ones, so there is no cycle.
const core = ['io', 'format', 'keys', 'log', 'cleaner', 'store']
const embedded = [...core, 'control', 'archive', 'api', 'files', 'session']
const mayImport = {
  io: [],
  terminal: [],
  format: [],
  keys: ['io', 'format'],
  log: ['io', 'format'],
  cleaner: ['io', 'format'],
  store: ['io', 'format', 'keys', 'log', 'cleaner'],
  control: core,
  archive: core,
  api: core,
  files: [...core, 'api'],
  session: [...core, 'control', 'archive', 'api', 'files'],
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
)
