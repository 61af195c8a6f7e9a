#!/usr/bin/env node
// Until there is a listener, SIGUSR1 opens Node's debugger and SIGUSR2 kills. So these come before the slow imports.
process.on('SIGUSR1', () => {}).on('SIGUSR2', () => {})
// Node ignores SIGXFSZ, so that a write past `ulimit -f` fails as on a full disk. The lease's library would make it fatal.
process.on('SIGXFSZ', () => {})

const { runCommandLine } = await import('./command-line.js')
await runCommandLine(process.argv.slice(2))
