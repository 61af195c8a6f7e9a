// Whether a store evicts is for its application to say, at every open. That is saved, so that the tool and the daemon
// do the same while they own the store.
import type { Settings } from '../format/store-state.js'
import { DEFAULT_TABLE, INTERNAL_TABLE_PREFIX } from '../store/engine.js'
import { type IsCache, isUserTable } from '../store/space/caches.js'

interface Eviction {
  evict: boolean
  isCache: IsCache
}

const isMemcachedTable: IsCache = (table) => table === `${INTERNAL_TABLE_PREFIX}memcached`

export function evictionToSave({ evict, isCache }: Eviction): Pick<Settings, 'evicts'> {
  return evict ? { evicts: isCache(DEFAULT_TABLE) ? 'keys' : 'memcached' } : {}
}

export function savedEviction({ evicts }: Pick<Settings, 'evicts'>): Eviction {
  return { evict: evicts !== undefined, isCache: evicts === 'memcached' ? isMemcachedTable : isUserTable }
}
