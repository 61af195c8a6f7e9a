import { defineCommand } from '../command.js'
import { write } from '../output.js'

// yargs' own scripts hold the path that the tool was started by, which breaks when the package moves.
const SCRIPTS = {
  bash: `_segstore() {
  local IFS=$'\\n'
  local words=$(SHELL=bash "\${COMP_WORDS[0]}" --get-yargs-completions "\${COMP_WORDS[@]:1:COMP_CWORD}" 2>/dev/null)
  COMPREPLY=($(compgen -W "$words" -- "\${COMP_WORDS[COMP_CWORD]}"))
}
complete -o default -F _segstore segstore
`,
  zsh: `#compdef segstore
_segstore() {
  local -a choices
  choices=(\${(f)"$(SHELL=zsh "\${words[1]}" --get-yargs-completions "\${(@)words[2,CURRENT]}" 2>/dev/null)"})
  _describe segstore choices || _files
}
compdef _segstore segstore
`,
}

export default defineCommand({
  command: 'completion [shell]',
  describe: 'Print a script for tab completion',
  builder: (yargs) =>
    yargs
      .positional('shell', { choices: ['bash', 'zsh'] as const, describe: 'By default, the one that $SHELL names' })
      .example('$0 completion >> ~/.bashrc', 'Complete commands and options in every new shell'),
  handler: ({ shell }) => write(SCRIPTS[shell ?? (process.env.SHELL?.endsWith('zsh') ? 'zsh' : 'bash')]),
})
