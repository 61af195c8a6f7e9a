export { SegstoreError, type ErrorCode } from './errors.js'
