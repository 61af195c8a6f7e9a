// The customers that every store of this benchmark holds. A record follows from its number, so each read is verified.
import assert from 'node:assert/strict'

const TOWNS = 1000
const REMARK = 'r'.repeat(100)

/** Scattered, so that the order of keys is not the order of writing. */
export const keyOf = (number) => `c${(Math.imul(number + 1, 0x9e3779b1) >>> 0).toString(16).padStart(15, '0')}`

export const emailOf = (number) => `${keyOf(number)}@example.org`

export const customerOf = (number) => ({
  email: emailOf(number),
  town: `town ${number % TOWNS}`,
  credit: 0,
  remark: REMARK,
})

export const withCredit = (customer, amount) => ({ ...customer, credit: customer.credit + amount })

export const verify = (customer, number) => assert(customer.email === emailOf(number), 'the right record was read')
