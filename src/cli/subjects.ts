import { tableLabel } from '../tools/inspect/table-label.js'
import { DEFAULT_TABLE } from '../store/engine.js'
import { escapeText } from '../terminal/escape.js'
import { type BytesField, bytesField } from '../tools/bytes.js'
import type { Subject } from '../tools/subjects.js'

export function subjectText(subject: Subject): string {
  if ('file' in subject) return `file "${escapeText(subject.file)}"`
  const where = subject.table === DEFAULT_TABLE ? '' : ` in table ${tableLabel(subject.table)}`
  return `key "${escapeText(subject.key)}"${where}`
}

export function subjectJson(subject: Subject): BytesField<'file'> | ({ table: string } & BytesField<'key'>) {
  return 'file' in subject
    ? bytesField('file', subject.file)
    : { table: subject.table, ...bytesField('key', subject.key) }
}
