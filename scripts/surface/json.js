import { relative } from 'node:path'
import ts from 'typescript'

/** The functions through which commands print JSON, and which of their arguments is printed. */
const PRINTED_ARGUMENT = { printResult: 1, printJson: 0, safeJson: 0 }
const PRINTING_CODE = /^(src\/cli\/(commands\/|archive-state)|daemon\/)/

/** The fields that each command's file prints, read from the types, so that rare branches count too. */
export function describeJson(program, root) {
  const checker = program.getTypeChecker()

  const isJsonObject = (type) => type.getStringIndexType()?.aliasSymbol?.name === 'Json'

  /** A line for each leaf, such as `.tables[].name: string`. */
  function fieldsOf(type, path, within = []) {
    if (within.includes(type)) return [`${path}: as its parent`]
    const inner = (part, step) => fieldsOf(part, path + step, [...within, type])
    if (type.flags & ts.TypeFlags.Undefined) return []
    if (type.isUnion() && type.types.some(isJsonObject)) return [`${path}: JSON`]
    if (type.flags & ts.TypeFlags.BooleanLike) return [`${path}: boolean`]
    if (type.isUnion()) return type.types.flatMap((member) => fieldsOf(member, path, within))
    if (checker.isArrayLikeType(type) && type.getNumberIndexType()) return inner(type.getNumberIndexType(), '[]')
    if (type.symbol?.name === 'Generator') return inner(checker.getTypeArguments(type)[0], '[]')
    if (!(type.flags & ts.TypeFlags.StructuredType)) return [`${path}: ${checker.typeToString(type)}`]
    if (type.getProperty('toJSON')) return [`${path}: ${checker.typeToString(type)} as JSON`]
    const named = type.getProperties().flatMap((field) => inner(checker.getTypeOfSymbol(field), `.${field.name}`))
    return type.getStringIndexType() ? [...named, ...inner(type.getStringIndexType(), '.*')] : named
  }

  function printedIn(node) {
    const callee = ts.isCallExpression(node) && node.expression.getText()
    const fields = Object.hasOwn(PRINTED_ARGUMENT, callee)
      ? fieldsOf(checker.getTypeAtLocation(node.arguments[PRINTED_ARGUMENT[callee]]), '')
      : []
    ts.forEachChild(node, (child) => void fields.push(...printedIn(child)))
    return fields
  }

  return program
    .getSourceFiles()
    .map((file) => [relative(root, file.fileName), file])
    .filter(([path]) => PRINTING_CODE.test(path))
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([path, file]) => [`JSON of ${path}`, merged(printedIn(file))])
    .filter(([, lines]) => lines.length > 0)
}

/** One line for each field, with all the types that it may have. */
function merged(fields) {
  const types = new Map()
  for (const field of [...new Set(fields)].sort()) {
    const [path, type] = field.split(/: (.*)/)
    types.set(path, [...(types.get(path) ?? []), type])
  }
  return [...types].map(([path, all]) => `${path || '.'}: ${all.join(' | ')}`)
}
