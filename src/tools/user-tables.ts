import { INTERNAL_TABLE_PREFIX, type TableName } from '../store/engine.js'

/** Whether people chose the table's keys. Those of files and indexes are numbers and terms. */
export const holdsUserKeys = (name: TableName): boolean =>
  !name.startsWith(INTERNAL_TABLE_PREFIX) || name === `${INTERNAL_TABLE_PREFIX}memcached`
