// The module hooks of in-one-process.js.
const moduleOf = (source) => ({ url: `data:text/javascript,${encodeURIComponent(source)}`, shortCircuit: true })

export function resolve(name, context, next) {
  // Each test file gets a module of its own, whose default export is that file's subtest.
  if (name === 'tap' && !context.parentURL.endsWith('/in-one-process.js')) {
    return moduleOf(`export default globalThis.subtestOfFile // ${context.parentURL}`)
  }
  // node-tap follows every promise, to tell which test an uncaught error belongs to. That is an eighth of the tests' time.
  // Without it such an error ends the process, which fails the file too.
  if (name === 'async-hook-domain') return moduleOf('export class Domain { destroy() {} }')
  return next(name, context)
}
