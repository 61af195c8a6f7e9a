export type { TableOptions } from './api/table-options.js'
export type { FieldIndexOptions, IndexFunction, IndexOptions } from './api/indexes/declarations.js'
export type { IndexKey, IndexRange } from './api/indexes/query.js'
export type { Changes, ChangesOptions, Commit } from './api/changes.js'
export type { Change, ClearedRange } from './api/changes-decoder.js'
export type { Results } from './api/iteration.js'
export type { PageRange, Range } from './api/ranges.js'
export type { TakeOptions } from './api/requests.js'
export type { Snapshot } from './api/snapshot.js'
export type { Store, SyncOptions, TransactionOptions } from './api/store.js'
export type { TableReader } from './api/table-reader.js'
export type { Operation, PutOptions, Table, WriteOptions } from './api/table.js'
export type { Transaction } from './api/transactions/transaction.js'
export type { CleanOptions, CleanReport } from './cleaner/clean.js'
export type { CustomEncoding } from './encodings/custom.js'
export type { Tuple, TuplePart } from './encodings/tuple.js'
export { SegstoreError, type Duplicate, type ErrorCode } from './errors.js'
export type {
  FollowOptions,
  ReplicateOptions,
  ReplicationStats,
  Restored,
  RestoreOptions,
} from './format/replica-settings.js'
export type { SegmentInfo } from './format/usage.js'
export { open, restore } from './open.js'
export type { OpenOptions } from './session/options.js'
export type { Bytes, StoreStats, TableSize } from './store/engine.js'
export type { PurgeReport, SplitOptions, SplitReport } from './store/session.js'
