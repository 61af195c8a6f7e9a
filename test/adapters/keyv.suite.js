// Keyv's own suite. It needs Vitest, so keyv.test.js runs it as a child.
import keyvTestSuite, { keyvIteratorTests } from '@keyv/test-suite'
import Keyv from 'keyv'
import * as vitest from 'vitest'
import { KeyvSegstore } from '../../dist/src/adapters/keyv.js'

const adapters = []
const store = () => adapters[adapters.push(new KeyvSegstore(process.env.STORE_DIRECTORY)) - 1]

keyvTestSuite(vitest, Keyv, store)
keyvIteratorTests(vitest, Keyv, store)
vitest.afterAll(() => Promise.all(adapters.map((adapter) => adapter.disconnect())))
