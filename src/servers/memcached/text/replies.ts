import type { Outcome, Replies } from '../request.js'

/** Clients know these by their exact words. */
const LINES: Record<Outcome['status'], string> = {
  stored: 'STORED',
  deleted: 'DELETED',
  touched: 'TOUCHED',
  counted: '',
  flushed: 'OK',
  reset: 'RESET',
  'not stored': 'NOT_STORED',
  exists: 'EXISTS',
  'not found': 'NOT_FOUND',
  'not a number': 'CLIENT_ERROR cannot increment or decrement non-numeric value',
  'too large': 'SERVER_ERROR object too large for cache',
  'no room': 'SERVER_ERROR out of memory storing object',
  unknown: 'ERROR',
  failed: 'SERVER_ERROR ',
}

export const PLAIN: Replies = {
  outcome: ({ status, text = '' }) => `${LINES[status]}${text}\r\n`,
  hit: (key, { flags, data }) => `VALUE ${key} ${flags} ${data.length}\r\n`,
  afterData: '\r\n',
  miss: () => '',
  end: 'END\r\n',
  figures(figures) {
    const lines = Object.entries(figures).map(([name, value]) => `STAT ${name} ${value}\r\n`)
    return `${lines.join('')}END\r\n`
  },
}

export const WITH_CAS: Replies = {
  ...PLAIN,
  hit: (key, { flags, data, cas }) => `VALUE ${key} ${flags} ${data.length} ${cas}\r\n`,
}

/** For `noreply`. Even an error is left out: the client would take it for the reply to its next command. */
export const SILENT: Replies = { ...PLAIN, outcome: () => '' }
